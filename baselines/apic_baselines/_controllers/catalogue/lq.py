"""`lq`: the optimal feedback if V = 0 and the terminal cost Ψ is quadratic about its minimum."""

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.policies import matched_counterpart
from apic_gym import Task


class LinearQuadratic(Controller):
    """A linear-quadratic regulator that ignores the potential, as a baseline for other policies."""

    def __init__(self, task: Task, seed: int = 0) -> None:
        super().__init__(task, seed)
        self._regulator = regulator(Model(matched_counterpart(task)))

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        u = self._regulator.law(x.reshape(len(x), -1).T, self._regulator.time_left[k])
        return u.T.reshape(x.shape)


build = LinearQuadratic
