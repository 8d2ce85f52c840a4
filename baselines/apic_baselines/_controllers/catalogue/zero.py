"""`zero`: no control."""

import numpy as np

from apic_baselines._controllers.base import Controller


class Zero(Controller):
    """What doing nothing costs."""

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)


build = Zero
