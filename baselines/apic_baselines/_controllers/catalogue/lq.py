"""`lq`: the optimal feedback for V = 0, and for Ψ quadratic about its minimum."""

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._optimum.guides.regulator import regulator
from apic_gym import Task


class LinearQuadratic(Controller):
    """What ignoring the landscape costs."""

    def __init__(self, task: Task, seed: int = 0) -> None:
        super().__init__(task, seed)
        self._regulator = regulator(self._model)

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        u = self._regulator.law(x.reshape(len(x), -1).T, self._regulator.time_left[k])
        return u.T.reshape(x.shape)


build = LinearQuadratic
