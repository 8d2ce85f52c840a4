"""`optimal`: the best policy that is known for a task."""

import numpy as np

from apic_baselines._controllers.base import ActionController, Controller, FromPlan
from apic_baselines._controllers.catalogue import guide
from apic_baselines._optimum.api import protocol
from apic_baselines._oracle.api import exact_oracle
from apic_baselines._oracle.base import Oracle
from apic_baselines._oracle.bracketed import BracketOracle
from apic_gym import Task
from apic_gym._interface import TaskInfo, observations


class FromOracle(ActionController):
    """A controller that takes the actions of an oracle, which respect the limit on the actions."""

    def __init__(self, task: Task, oracle: Oracle) -> None:
        super().__init__(task)
        self._oracle = oracle

    def _actions(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        rows = observations.of_coordinates(x.reshape(len(x), -1), k / self.task.n_steps)
        return self._oracle.action(rows).reshape(len(x), -1)


def build(task: Task, seed: int, effort: float = 1.0) -> Controller:
    """Build the exactly optimal policy where that is known, and otherwise the best one found.

    That is `guide` on a matched task, and on another the policy at the upper end of the bracket.
    Without feedback, it is the best open-loop protocol.
    """
    if not task.feedback:
        return FromPlan(task, protocol(task, effort=effort).plan)
    if oracle := exact_oracle(task, None, effort):
        return FromOracle(task, oracle)
    if TaskInfo(task).is_matched:
        return guide.build(task, seed, effort)
    return FromOracle(task, BracketOracle(task, seed, effort, None))
