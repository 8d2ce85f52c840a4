"""The SOAP optimiser (Vyas et al., 2024), for one weight matrix at a time.

SOAP runs Adam in the eigenbases of the row and column covariances of the matrix's gradients. Optax
does not provide it. On the guides' small networks, it gets further than Adam in the same time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Adam's decay rates. The second is low because the training paths change as the guide learns.
_BETA1, _BETA2 = 0.9, 0.99
_MAX_ROTATED_SIZE = 256  # A longer axis is not rotated, since diagonalising would take too long.
# If an axis is not rotated, this fraction of the mean second moment is added to every entry's, so
# that weights which few paths have affected take smaller steps.
_DAMPING = 0.1


class Eigenbasis(NamedTuple):
    """The running covariance of the gradients along one axis of a matrix, and its eigenvectors."""

    covariance: Any
    eigenvectors: Any


class Moments(NamedTuple):
    """The optimiser's state for one weight matrix.

    Attributes:
        mean: the running mean of the gradient.
        mean_square: the running mean of the squared entries of the rotated gradient.
        bases: the eigenbasis for each of the two axes, or None for an axis that is too long.
    """

    mean: Any
    mean_square: Any
    bases: tuple[Eigenbasis | None, ...]


def initial_moments(matrix: np.ndarray) -> Moments:
    """Return the initial state for a weight matrix: zero moments, and no rotation."""
    bases = tuple(
        Eigenbasis(np.zeros((n, n)), np.eye(n)) if n <= _MAX_ROTATED_SIZE else None
        for n in matrix.shape
    )
    return Moments(0 * matrix, 0 * matrix, bases)


def update_direction(gradient: Array, moments: Moments, count: Array) -> tuple[Array, Moments]:
    """Return the update direction for a weight matrix, and the optimiser's new state.

    `count` is the number of this step, starting from 1. The direction has entries of order 1, and
    the caller subtracts it from the weights after multiplying it by the learning rate.
    """
    left, right = moments.bases

    def rotate(matrix: Array, inverse: bool = False) -> Array:
        if left:
            matrix = (left.eigenvectors if inverse else left.eigenvectors.T) @ matrix
        if right:
            matrix = matrix @ (right.eigenvectors.T if inverse else right.eigenvectors)
        return matrix

    mean = _BETA1 * moments.mean + (1 - _BETA1) * gradient
    mean_square = _BETA2 * moments.mean_square + (1 - _BETA2) * rotate(gradient) ** 2
    damped = mean_square if left and right else mean_square + _DAMPING * mean_square.mean()
    root_mean_square = jnp.sqrt(damped / (1 - _BETA2**count)) + 1e-12
    adam_direction = rotate(mean) / (1 - _BETA1**count) / root_mean_square
    direction = rotate(adam_direction, inverse=True)
    bases = tuple(
        basis and Eigenbasis(_BETA2 * basis.covariance + rows @ rows.T, basis.eigenvectors)
        for basis, rows in zip(moments.bases, (gradient, gradient.T), strict=True)
    )
    return direction, Moments(mean, mean_square, bases)


def update_eigenbases(moments: Moments) -> Moments:
    """Return the state with its eigenvectors recomputed from the current covariances.

    This is too slow to do at every step, so `update_direction` leaves it to the caller.
    """
    bases = tuple(
        basis and Eigenbasis(basis.covariance, jnp.linalg.eigh(basis.covariance)[1])
        for basis in moments.bases
    )
    return moments._replace(bases=bases)
