"""`zero`: no control."""

import numpy as np

from apic_baselines._controllers.base import Controller, FromPlan
from apic_gym import Task
from apic_gym._interface import TaskInfo


class Zero(Controller):
    """A controller that applies no control, as a baseline for other policies."""

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)


def build(task: Task, seed: int) -> Controller:
    """Build the controller. Under a `PotentialControl`, it leaves λ at its initial value."""
    if (actuator := TaskInfo(task).potential_control) is None:
        return Zero(task, seed)
    return FromPlan(task, np.tile(actuator._actions_for(actuator.initial), (task.n_steps, 1)))
