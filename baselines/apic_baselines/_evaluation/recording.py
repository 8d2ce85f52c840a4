"""The observations, actions and costs recorded from a batch of episodes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apic_gym import Task
from apic_gym._interface import Episodes, observations

TOTALS = ("work", "control_cost", "running_cost", "terminal_cost")  # As `info` names them.


class Episode(NamedTuple):
    """The record of one episode, as the simulator kept it, from which a `Recording` is built.

    It has a row for each step of the simulator, whatever the action repeat. Unlike in a
    `Recording`, the arrays are not padded to n steps.
    """

    observations: np.ndarray
    actions: np.ndarray
    totals: np.ndarray


@dataclasses.dataclass(frozen=True)
class Recording:
    """The record of E complete episodes of a task, padded to its n simulator steps.

    After an episode stops early, its last observation and totals repeat, and its actions are 0.

    Attributes:
        observations: as the unwrapped env returned them, (E, n + 1, N·d + 1).
        actions: clipped to [−1, 1], (E, n, action size).
        totals: the cumulative value of each quantity in `TOTALS`, (E, n + 1, 4).
        action_noise_sums: Σ action·ξ over each episode, where ξ is the env's noise, (E,).
    """

    task: Task
    observations: np.ndarray
    actions: np.ndarray
    totals: np.ndarray
    action_noise_sums: np.ndarray

    @classmethod
    def from_episodes(cls, task: Task, seeds: range, episodes: Sequence[Episode]) -> "Recording":
        """Pad and stack `episodes`, which were played with the env seeds `seeds`."""

        def pad(rows: Any, length: int, mode: Any) -> np.ndarray:
            missing = length - len(rows)
            return np.pad(rows, [(0, missing), (0, 0)], mode) if missing else np.asarray(rows)

        n = task.n_steps
        observed = np.stack([pad(each.observations, n + 1, "edge") for each in episodes])
        totals = np.stack([pad(each.totals, n + 1, "edge") for each in episodes])
        actions = np.stack([pad(each.actions, n, "constant") for each in episodes])
        action_noise_sums = np.zeros(len(seeds))
        if task.diffusion:
            replay = Episodes(task, len(seeds))  # The same seeds reproduce the episodes' noise.
            replay.reset(seeds=seeds)
            for k in range(max(len(each.actions) for each in episodes)):
                action_noise_sums += np.sum(actions[:, k] * replay.noise(k), 1)
        return cls(task, observed, actions, totals, action_noise_sums)

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps that each episode took, read from its last observation."""
        return observations.steps_taken(self.observations[:, -1], self.task.n_steps)

    @property
    def costs(self) -> np.ndarray:
        """The total cost of each episode: control, running and terminal costs together."""
        return self.totals[:, -1, 1:].sum(1)

    @property
    def work(self) -> np.ndarray:
        """The total work of each episode."""
        return self.totals[:, -1, 0].copy()

    @property
    def variates(self) -> np.ndarray:
        """Each episode's control variate, γ·√(2·D·dt)·Σ u·ξ.

        γ is the control weight and D the diffusion. The sum runs over the steps, with the
        control u and the standard normal noise ξ. The variate has mean zero under any policy.
        Under the optimal policy, adding it to the cost cancels the fluctuations that the noise
        causes.
        """
        task = self.task
        noise_scale = np.sqrt(2 * task.diffusion * task.dt)
        return task.control_weight * noise_scale * task.max_control * self.action_noise_sums
