"""What a solver for the task without noise finds."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Route:
    """A local optimum of the task without noise, over its last m steps.

    Attributes:
        path: the positions, (m + 1, N·d). It does not wrap, and after a stop it rests.
        controls: (m, N·d). After a stop, the last one is held.
        costates: the slope of the cost-to-go after each step, (m, N·d).
        cost: the total cost.
        residual: the share of the cost that the gradient still promises to save.
        length: the steps that it takes before it stops, or m.
        overshoot: what it pays for the part of its last step that lies in the stopping region.
    """

    path: np.ndarray
    controls: np.ndarray
    costates: np.ndarray
    cost: float
    residual: float
    length: int
    overshoot: float = 0.0
