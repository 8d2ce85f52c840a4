"""The two baselines that ignore the landscape."""

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._guides.regulator import regulator
from apic_gym import Task


class Zero(Controller):
    """No control."""

    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)


class LinearQuadratic(Controller):
    """The optimal feedback for V = 0 and Ψ quadratic about its minimum: what ignoring V costs."""

    def __init__(self, task: Task, seed: int = 0) -> None:
        super().__init__(task, seed)
        self._regulator = regulator(self._model)

    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return self._regulator.law(x.T, self._regulator.time_left[k]).T
