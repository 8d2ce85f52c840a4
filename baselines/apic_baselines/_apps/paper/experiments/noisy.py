"""Figs. 3, 5B–C and S1: the paper's APIC and the optimal feedback, on the same starts and noise."""

import dataclasses

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_gym import Task, UniformStart, load_task
from apic_gym._interface.support import TaskSource

_HEADROOM = 1e3  # The paper does not limit its control, so `max_control` must clip nothing.
_SIDE = 0.8  # Of the square that holds the hills and valleys.


@dataclasses.dataclass(frozen=True)
class Contest:
    """The episodes of one task, under the names "apic-paper" and "optimal"."""

    task: Task
    rollouts: dict[str, Rollout]


def unlimited(source: TaskSource) -> Task:
    """The task, with a control that is as good as unlimited."""
    task = load_task(source)
    return task.replace(max_control=_HEADROOM * task.max_control)


def contest(source: TaskSource, episodes: int = 16) -> Contest:
    """Play both controllers."""
    task = unlimited(source)
    return Contest(task, {name: rollout(each, task, episodes) for name, each in _policies(task)})


def from_all_sides(source: TaskSource = "hills-valleys", episodes: int = 2) -> Contest:
    """Eight particles start on the landscape's rim, and each is steered on its own."""
    alone = unlimited(source).replace(start=UniformStart(np.zeros(2), _SIDE, 1))
    rim = [(-1, -1), (0, -1), (1, -1), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0)]
    task = alone.replace(start=_SIDE / 2 * np.array(rim))
    played = {name: rollout(_Each(each), task, episodes) for name, each in _policies(alone)}
    return Contest(task, played)


def _policies(task: Task) -> list[tuple[str, Controller]]:
    return [
        ("apic-paper", make_policy("apic-paper", task)),
        ("optimal", make_policy("guide", task)),
    ]


@dataclasses.dataclass(frozen=True)
class _Each:
    """Applies a policy for one particle to every particle."""

    policy: Controller

    def predict(self, obs: np.ndarray) -> np.ndarray:
        x = obs[:, :-1].reshape(-1, self.policy.task.shape[1])
        clock = np.repeat(obs[:, -1], len(x) // len(obs))
        return self.policy.predict(np.column_stack([x, clock]))[0].reshape(len(obs), -1)
