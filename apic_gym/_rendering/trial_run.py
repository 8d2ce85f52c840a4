"""A trial run without control, which shows the region of space that a picture must cover."""

import contextlib

import numpy as np

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.errors import DivergenceError
from apic_gym._core.task import Task
from apic_gym._episodes.batch import Episodes

_MAX_STEPS = 1000


def simulate_uncontrolled(task: Task) -> np.ndarray:
    """Simulate episodes with zero control, and return positions (snapshots, episodes, N, d).

    The first snapshot is the start, and about ten more follow, over at most `_MAX_STEPS` steps. The
    seeds are fixed, so every call gives the same result. The snapshots end early if an episode
    diverges. A `PotentialControl` follows a linear ramp, since it has no zero.
    """
    count = int(np.clip(128 // task.shape[0], 2, 32))
    steps = min(task.n_steps, _MAX_STEPS)
    episodes = Episodes(task, count)
    episodes.reset(seeds=range(count))
    snapshots, plan = [episodes.positions()], np.zeros((steps, task.action_size))
    if actuator := potential_control_of(task):
        plan = actuator._ramp(steps)
    with contextlib.suppress(DivergenceError):
        for k, action in enumerate(plan, 1):
            episodes.step(np.tile(action, (count, 1)))
            if (steps - k) % (steps // 10 + 1) == 0:
                snapshots.append(episodes.positions())
    return np.array(snapshots, float)
