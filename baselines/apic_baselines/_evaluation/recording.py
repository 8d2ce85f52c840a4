"""All that happened in a batch of episodes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apic_gym import Task
from apic_gym._interface import Episodes

TOTALS = ("work", "control_cost", "running_cost", "terminal_cost")  # As `info` names them.


class Episode(NamedTuple):
    """The rows of one episode in a `Recording`. They may end before step n, and are not clipped."""

    observations: Any
    actions: Any
    totals: Any


@dataclasses.dataclass(frozen=True)
class Recording:
    """E whole episodes of a task. After a stop, observations and totals repeat, and actions are 0.

    Attributes:
        observations: the env's own, (E, n + 1, N·d + 1).
        actions: as clipped, (E, n, m).
        totals: the `TOTALS` so far, (E, n + 1, 4).
        alignments: Σ action·ξ over each episode.
    """

    task: Task
    observations: np.ndarray
    actions: np.ndarray
    totals: np.ndarray
    alignments: np.ndarray

    @classmethod
    def of(cls, task: Task, seeds: range, episodes: Sequence[Episode]) -> "Recording":
        """From the episode of each env seed."""

        def filled(rows: Any, length: int, mode: Any) -> np.ndarray:
            missing = length - len(rows)
            return np.pad(rows, [(0, missing), (0, 0)], mode) if missing else np.asarray(rows)

        n, (seen, done, spent) = task.n_steps, zip(*episodes, strict=True)
        observations, totals = (
            np.stack([filled(r, n + 1, "edge") for r in each]) for each in (seen, spent)
        )
        actions = np.stack([filled(rows, n, "constant") for rows in done])
        actions = np.clip(actions, -1, 1).astype(np.float32)
        alignments = np.zeros(len(seeds))
        if task.diffusion:
            same = Episodes(task, len(seeds))  # For their noise.
            same.reset(seeds=seeds)
            for k in range(max(map(len, done))):
                alignments += np.sum(actions[:, k] * same.noise(k), 1)
        return cls(task, observations, actions, totals, alignments)

    @property
    def lengths(self) -> np.ndarray:
        """The steps that each episode took."""
        return np.rint(self.observations[:, -1, -1].astype(float) * self.task.n_steps).astype(int)

    @property
    def costs(self) -> np.ndarray:
        """Of each episode."""
        return self.totals[:, -1, 1:].sum(1)

    @property
    def work(self) -> np.ndarray:
        """Of each episode."""
        return self.totals[:, -1, 0].copy()

    @property
    def variates(self) -> np.ndarray:
        """γ·√(2·D·dt)·Σ u·ξ. Its mean is zero, and it cancels the luck of the optimal policy."""
        task = self.task
        noise_scale = np.sqrt(2 * task.diffusion * task.dt)
        return task.control_weight * noise_scale * task.max_control * self.alignments
