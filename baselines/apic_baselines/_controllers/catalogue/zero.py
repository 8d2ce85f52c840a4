"""`zero`: no control."""

import numpy as np

from apic_baselines._controllers.base import Controller


class Zero(Controller):
    """A controller that applies no control, as a baseline for other policies."""

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)


build = Zero
