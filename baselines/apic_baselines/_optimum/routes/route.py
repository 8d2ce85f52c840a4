"""The result type of the solvers that optimise a trajectory of the task without noise."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Route:
    """A locally optimal trajectory of the task without noise, over the task's last m steps.

    Attributes:
        path: the positions, (m + 1, N·d). They are not wrapped into a periodic box, and they stay
            constant once the path has entered the stopping region.
        controls: (m, N·d). Once the path has stopped, its last control is repeated.
        costates: the gradient of the cost-to-go after each step, (m, N·d).
        cost: the total cost.
        residual: a measure of convergence: the fraction of the cost that one more iteration is
            expected to save. For a route from shooting, it is `Extremal.residual` instead.
        length: the number of steps taken before the path stops, or m if it never does.
        overshoot: how much the cost differs from that of a path which could stop in mid-step,
            exactly on the boundary of the stopping region.
    """

    path: np.ndarray
    controls: np.ndarray
    costates: np.ndarray
    cost: float
    residual: float
    length: int
    overshoot: float = 0.0
