"""`optimal`: the best policy that is known for a task."""

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue import guide
from apic_baselines._oracle.api import exact_oracle
from apic_baselines._oracle.base import Oracle
from apic_gym import Task
from apic_gym._interface import TaskInfo, observations


class Exact(Controller):
    """A controller that takes the actions of an exact oracle, which respect `max_control`."""

    def __init__(self, task: Task, oracle: Oracle) -> None:
        super().__init__(task)
        self._oracle = oracle

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        rows = observations.of_coordinates(x.reshape(len(x), -1), k / self.task.n_steps)
        return np.moveaxis(TaskInfo(self.task).control_for(self._oracle.action(rows).T), -1, 0)


def build(task: Task, seed: int, effort: float = 1.0) -> Controller:
    """Build the exactly optimal policy where that is known, and otherwise the policy `guide`."""
    oracle = exact_oracle(task, None, effort)
    return Exact(task, oracle) if oracle else guide.build(task, seed, effort)
