"""The observations, actions and costs recorded from a batch of episodes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apic_gym import Task
from apic_gym._interface import Episodes, TaskInfo, observations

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
        observations: whole ones, which hold the positions even without feedback, (E, n + 1, N·d +
            1).
        actions: clipped, and as rows even if they are discrete, (E, n, action size).
        totals: the cumulative value of each quantity in `TOTALS`, (E, n + 1, 4).
        seeds: those of the env.
    """

    task: Task
    observations: np.ndarray
    actions: np.ndarray
    totals: np.ndarray
    seeds: range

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
        return cls(task, observed, actions, totals, seeds)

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

    @functools.cached_property
    def controls(self) -> np.ndarray:
        """The control on each particle, (E, n, N, d), which is 0 after an episode has stopped."""
        task, (count, n, m) = self.task, self.actions.shape
        x = observations.positions(self.observations[:, :-1], task.shape).reshape(-1, *task.shape)
        t = np.tile(task.dt * np.arange(n), count)
        batches = np.moveaxis(x, 0, -1), self.actions.reshape(-1, m).T
        controls = np.moveaxis(TaskInfo(task).particle_controls(t, *batches), -1, 0)
        is_taken = np.arange(n) < self.lengths[:, None]
        return np.where(is_taken[..., None, None], controls.reshape(count, n, *task.shape), 0)

    @functools.cached_property
    def variates(self) -> np.ndarray:
        """Each episode's control variate, γ·Σ √(2·D·dt)·u·ξ.

        γ is the control weight, or 1 if that is 0, and D is each coordinate's diffusion. The sum
        runs over the steps, with the control u and the standard normal noise ξ. The variate has
        mean zero under any policy. Under the optimal policy of a matched task, adding it to the
        cost cancels the fluctuations that the noise causes.
        """
        task, sums = self.task, np.zeros(len(self.seeds))
        widths = np.sqrt(2 * TaskInfo(task).diffusions * task.dt)
        if widths.any():
            replay = Episodes(task, len(sums))  # The same seeds reproduce the episodes' noise.
            replay.reset(seeds=self.seeds)
            for k in range(self.lengths.max()):
                sums += np.sum(widths * self.controls[:, k] * replay.noise(k), (1, 2))
        return (task.control_weight or 1) * sums
