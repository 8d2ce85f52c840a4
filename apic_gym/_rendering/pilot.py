"""A trial run, to see where a task's particles go by themselves."""

import contextlib

import numpy as np

from apic_gym._core.errors import DivergenceError
from apic_gym._core.task import Task
from apic_gym._episodes.batch import Episodes

_MOST_STEPS = 1000


def uncontrolled(task: Task) -> np.ndarray:
    """Snapshots of uncontrolled episodes from their start on, (snapshots, episodes, N, d).

    They are the same at every call, and end early if an episode diverges.
    """
    count, steps = int(np.clip(128 // task.shape[0], 2, 32)), min(task.n_steps, _MOST_STEPS)
    episodes = Episodes(task, count)
    episodes.reset(seeds=range(count))
    snapshots = [episodes.observe()]
    with contextlib.suppress(DivergenceError):
        for left in reversed(range(steps)):
            episodes.step(np.zeros((count, episodes.action_size), np.float32))
            if left % (steps // 10 + 1) == 0:
                snapshots.append(episodes.observe())
    return np.array(snapshots, float)[..., :-1].reshape(-1, count, *task.shape)
