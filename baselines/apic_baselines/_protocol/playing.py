"""Recording the expert."""

import types
from typing import Any

import numpy as np
from tqdm import tqdm

from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_baselines._evaluation.scores import warn_of_clipping
from apic_gym import Task


def play_expert(task: Task, episodes: int, seed: int) -> Rollout:
    """Play with a progress bar, and warn if `max_control` got in the way."""

    def predict(obs: np.ndarray) -> Any:
        bar.update(len(obs))
        return expert.predict(obs)

    with tqdm(
        desc="the expert", total=episodes * task.n_steps, unit="step", leave=False, disable=None
    ) as bar:
        expert = make_policy("apic", task, seed)
        played = rollout(types.SimpleNamespace(predict=predict), task, episodes, seed)
    clipped = np.abs(played.controls).max((2, 3)) >= np.float32(task.max_control)
    warn_of_clipping(task, float(clipped.mean()))
    return played
