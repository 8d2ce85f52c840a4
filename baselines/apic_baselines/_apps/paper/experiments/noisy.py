"""Figs. 3, 5B–C and S1: the paper's APIC and the optimal feedback, on the same starts and noise."""

import dataclasses

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_gym import Task, UniformStart, load_task
from apic_gym._interface import TaskSource, observations

_HEADROOM = 1e3  # The paper does not limit its control, so `max_control` must clip nothing.
_SIDE = 0.8  # The side of the square that contains the hills and valleys.


@dataclasses.dataclass(frozen=True)
class PairedRollouts:
    """Episodes of one task under two controllers, with the same starts and noise.

    The keys of `rollouts` are "apic-paper" (the paper's algorithm) and "optimal" (the feedback law
    from the solver).
    """

    task: Task
    rollouts: dict[str, Rollout]


def load_unlimited(source: TaskSource) -> Task:
    """Load a task, and raise its `max_control` so far that in practice nothing is clipped."""
    task = load_task(source)
    return task.replace(max_control=_HEADROOM * task.max_control)


def run_both_controllers(source: TaskSource, episodes: int = 16) -> PairedRollouts:
    """Run the paper's algorithm and the optimal feedback on the same episodes of a task."""
    task = load_unlimited(source)
    return PairedRollouts(
        task, {name: rollout(policy, task, episodes) for name, policy in _make_controllers(task)}
    )


def run_from_all_sides(source: TaskSource = "hills-valleys", episodes: int = 2) -> PairedRollouts:
    """Run both controllers on eight particles that start around the edge of the landscape.

    The controllers are built for a single particle, and steer each of the eight independently.
    """
    single = load_unlimited(source).replace(start=UniformStart(np.zeros(2), _SIDE, 1))
    rim = [(-1, -1), (0, -1), (1, -1), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0)]
    task = single.replace(start=_SIDE / 2 * np.array(rim))
    played = {
        name: rollout(_PerParticlePolicy(policy), task, episodes)
        for name, policy in _make_controllers(single)
    }
    return PairedRollouts(task, played)


def _make_controllers(task: Task) -> list[tuple[str, Controller]]:
    return [
        ("apic-paper", make_policy("apic-paper", task)),
        ("optimal", make_policy("guide", task)),
    ]


@dataclasses.dataclass(frozen=True)
class _PerParticlePolicy:
    """A policy for many particles that applies a single-particle policy to each of them."""

    policy: Controller

    def predict(self, obs: np.ndarray) -> np.ndarray:
        x = observations.coordinates(obs).reshape(-1, self.policy.task.shape[1])
        progress = np.repeat(observations.progress(obs), len(x) // len(obs))
        return self.policy.predict(observations.of_coordinates(x, progress))[0].reshape(
            len(obs), -1
        )
