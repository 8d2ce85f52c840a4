"""SOAP (Vyas et al., 2024): Adam along the principal axes of each matrix's gradients.

Optax lacks it. On these small networks, it gets further than Adam does in the same time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MOMENTUM, _MEMORY = 0.9, 0.99  # The paths change as the guide learns, so memory is short.
_LONGEST = 256  # A longer side keeps its own axes, since finding others would take too long.
_DAMPING = 0.1  # Along such a side, an entry that few paths have met takes smaller steps.


class Side(NamedTuple):
    """The covariance of a gradient's rows or columns, and its eigenvectors."""

    covariance: Any
    axes: Any


class Moments(NamedTuple):
    """The running mean of a matrix's gradient, and its mean square along the axes."""

    mean: Any
    square: Any
    sides: tuple[Side | None, ...]


def moments_for(matrix: np.ndarray) -> Moments:
    """Before the first step."""
    sides = tuple(
        Side(np.zeros((n, n)), np.eye(n)) if n <= _LONGEST else None for n in matrix.shape
    )
    return Moments(0 * matrix, 0 * matrix, sides)


def descend(gradient: Array, moments: Moments, count: Array) -> tuple[Array, Moments]:
    """The direction of step number `count`, from 1, with entries of about unit size."""
    left, right = moments.sides

    def turned(matrix: Array, back: bool = False) -> Array:
        if left:
            matrix = (left.axes if back else left.axes.T) @ matrix
        return matrix @ (right.axes.T if back else right.axes) if right else matrix

    mean = _MOMENTUM * moments.mean + (1 - _MOMENTUM) * gradient
    square = _MEMORY * moments.square + (1 - _MEMORY) * turned(gradient) ** 2
    damped = square if left and right else square + _DAMPING * square.mean()
    size = jnp.sqrt(damped / (1 - _MEMORY**count)) + 1e-12
    direction = turned(turned(mean) / (1 - _MOMENTUM**count) / size, back=True)
    sides = tuple(
        side and Side(_MEMORY * side.covariance + rows @ rows.T, side.axes)
        for side, rows in zip(moments.sides, (gradient, gradient.T), strict=True)
    )
    return direction, Moments(mean, square, sides)


def realigned(moments: Moments) -> Moments:
    """With the axes brought up to date, which is too slow to do at every step."""
    sides = tuple(
        side and Side(side.covariance, jnp.linalg.eigh(side.covariance)[1])
        for side in moments.sides
    )
    return moments._replace(sides=sides)
