"""All that happened in a batch of episodes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from apic_gym import Task

TOTALS = ("work", "control_cost", "running_cost", "terminal_cost")  # As `info` names them.


@dataclasses.dataclass(frozen=True)
class Recording:
    """E whole episodes of a task. After a stop, observations and totals repeat, and actions are 0.

    Attributes:
        observations: the env's own, (E, n + 1, N·d + 1).
        actions: as clipped, (E, n, m).
        totals: the `TOTALS` so far, (E, n + 1, 4).
        alignments: Σ action·ξ over each episode.
        inputs: what the policy was given at each decision of the first episode, as batches of one.
    """

    task: Task
    observations: np.ndarray
    actions: np.ndarray
    totals: np.ndarray
    alignments: np.ndarray
    inputs: list[Any]

    @classmethod
    def of(
        cls, task: Task, episodes: Sequence[Any], alignments: Any, inputs: list[Any]
    ) -> "Recording":
        """From the episodes' observations, actions and totals, which may end before step n."""

        def filled(rows: Any, length: int, mode: Any) -> np.ndarray:
            return np.pad(rows, [(0, length - len(rows)), (0, 0)], mode)

        n, (seen, done, spent) = task.n_steps, episodes
        observations, totals = (
            np.stack([filled(r, n + 1, "edge") for r in each]) for each in (seen, spent)
        )
        actions = np.stack([filled(rows, n, "constant") for rows in done])
        return cls(task, observations, actions, totals, alignments, inputs)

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
