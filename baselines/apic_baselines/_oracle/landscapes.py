"""The oracle of a task that draws a random landscape for each episode."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from apic_baselines._optimum.landscapes import one_landscape
from apic_baselines._oracle.base import Oracle
from apic_gym import Task, fixed_landscape
from apic_gym._interface import Progress, TaskInfo, observations

_KEPT_ORACLES = 8  # Each may hold hundreds of megabytes of tables.


class LandscapeOracle(Oracle):
    """An oracle that passes each observation on to the oracle of its own landscape.

    The task's last particles are pinned, and mark the centres of the episode's wells. `build` makes
    the oracle of a task with one landscape fixed, which does not have those particles.
    """

    def __init__(self, task: Task, build: Callable[[Task], Oracle], progress: bool | None) -> None:
        self.task, self._build, self._progress = task, build, progress
        self._n_moving = task.shape[0] - TaskInfo(task).n_pinned
        self._oracles: collections.OrderedDict[bytes, Oracle] = collections.OrderedDict()
        self.is_exact = build(one_landscape(task)).is_exact

    def _actions(self, rows: np.ndarray) -> np.ndarray:
        return self._by_landscape(rows, lambda oracle, own, _: oracle._actions(own))

    def _costs(self, rows: np.ndarray, actions: np.ndarray | None) -> tuple[Any, Any]:
        def costs(oracle: Oracle, own: np.ndarray, indices: np.ndarray) -> np.ndarray:
            return np.stack(oracle._costs(own, None if actions is None else actions[indices]), 1)

        return tuple(self._by_landscape(rows, costs).T)

    def _by_landscape(self, rows: np.ndarray, ask: Callable[..., np.ndarray]) -> np.ndarray:
        """Call `ask(oracle, its observations, their indices)` for each landscape in `rows`."""
        groups = split_by_landscape(self.task, rows)
        answers = []
        with Progress("the oracles", self._progress, len(groups), "landscape") as bar:
            for indices, own in bar.each(groups):
                answers.append(ask(self._oracle_for(rows[indices[0]]), own, indices))
        order = np.concatenate([indices for indices, _ in groups])
        return np.concatenate(answers)[order.argsort()]

    def _oracle_for(self, observation: np.ndarray) -> Oracle:
        x = observations.positions(observation, self.task.shape)
        key = x[self._n_moving :].tobytes()
        if key not in self._oracles:
            self._oracles[key] = self._build(fixed_landscape(self.task, x))
        self._oracles.move_to_end(key)
        if len(self._oracles) > _KEPT_ORACLES:
            self._oracles.popitem(last=False)
        return self._oracles[key]


def split_by_landscape(task: Task, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group observations (P, size) by their landscape.

    Returns the indices of each group, and its observations without the pinned particles.
    """
    x = observations.positions(rows, task.shape)
    moving, pinned = np.split(x, [task.shape[0] - TaskInfo(task).n_pinned], 1)
    own = observations.of_coordinates(moving.reshape(len(x), -1), observations.progress(rows))
    labels = np.unique(pinned, return_inverse=True, axis=0)[1].ravel()
    groups = (np.flatnonzero(labels == label) for label in range(labels.max() + 1))
    return [(indices, own[indices]) for indices in groups]
