"""L-BFGS for a batch of independent minimisation problems, in NumPy.

SciPy's L-BFGS solves one problem at a time, and Optax's takes longer to compile than a whole search
for routes takes with this one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# An objective takes points (S, m) and the indices (S,) of the problems that they belong to. It
# returns the values (S,) and the gradients (S, m).
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_HISTORY_LENGTH = 8  # The number of past steps from which the inverse Hessian is estimated.
_ROUNDING_ERROR = 3e-7  # The relative error of a value that was computed in single precision.
_ARMIJO = 1e-4  # The usual Armijo constant: the fraction of its predicted decrease a step needs.
_PATIENCE = 30  # A problem is finished after this many iterations with no decrease above rounding.
# Dropping finished problems copies every array, so wait until fewer than this fraction are active.
_MIN_ACTIVE_FRACTION = 0.8


class Minima(NamedTuple):
    """The last point (S, m) of each problem, and its value (S,), which is inf if not finite."""

    points: np.ndarray
    values: np.ndarray


@np.errstate(all="ignore")
def minimise(
    objective: Objective,
    guesses: np.ndarray,
    iterations: int,
    tolerance: float,
    precondition: Callable[[np.ndarray], np.ndarray] = lambda gradient: gradient,
) -> Minima:
    """Minimise the objective from each row of `guesses` (S, m), for at most `iterations` steps.

    `precondition` multiplies a batch of gradients by an approximate inverse Hessian. A problem has
    converged once gradient·precondition(gradient) is at most `tolerance` times |objective|.
    Each iteration calls the objective once for the whole batch, so there is no inner line search:
    a step that fails the Armijo test is rejected, and the next iteration tries a shorter one.

    Each row is a separate problem. Its last point is returned whether or not it has converged.
    """
    points, indices = guesses.copy(), np.arange(len(guesses))
    value, gradient = objective(points, indices)
    values = np.where(np.isfinite(value) & np.isfinite(gradient).all(1), value, np.inf)
    # `points` and `values` keep a row for every problem, and the other arrays only for `indices`.
    x, value = points.copy(), values.copy()
    scale = np.ones(len(x))  # Times the preconditioner, this is the initial inverse Hessian.
    length = np.ones(len(x))  # The length of the next step, relative to the quasi-Newton step.
    stalled = np.zeros(len(x))  # The number of iterations since the value last decreased.
    history: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    preconditioned = precondition(gradient)
    for _ in range(iterations):
        is_steep = _dot(gradient, preconditioned) > tolerance * np.abs(value)
        is_active = is_steep & (length > 1e-12) & (stalled < _PATIENCE)
        if not is_active.any():
            break
        if is_active.mean() < _MIN_ACTIVE_FRACTION:
            indices, x, value = indices[is_active], x[is_active], value[is_active]
            gradient, preconditioned = gradient[is_active], preconditioned[is_active]
            scale, length, stalled = scale[is_active], length[is_active], stalled[is_active]
            history = [(s[is_active], y[is_active], rho[is_active]) for s, y, rho in history]

        step = -length[:, None] * _apply_inverse_hessian(gradient, history, scale, precondition)
        new_value, new_gradient = objective(x + step, indices)
        rounding = _ROUNDING_ERROR * np.abs(value)
        is_accepted = new_value <= value + _ARMIJO * _dot(gradient, step) + rounding
        is_accepted &= np.isfinite(new_value) & np.isfinite(new_gradient).all(1)
        step[~is_accepted] = 0
        new_gradient[~is_accepted] = gradient[~is_accepted]

        new_preconditioned = precondition(new_gradient)
        gradient_change = new_gradient - gradient
        curvature = _dot(step, gradient_change)
        is_convex = curvature > 0
        rho = np.where(is_convex, 1 / curvature, 0)  # With 0, the step has no effect on later ones.
        history = [*history[1 - _HISTORY_LENGTH :], (step, gradient_change, rho)]
        new_scale = curvature / _dot(gradient_change, new_preconditioned - preconditioned)
        scale = np.where(is_convex, new_scale, scale)

        # Where the objective is concave along the step, the length may grow beyond 1.
        longer = np.where(is_convex, np.minimum(4 * length, 1), 2 * length)
        length = np.where(is_accepted, longer, length / 4)
        stalled = np.where(is_accepted & (new_value < value - rounding), 0, stalled + 1)
        x = x + step
        gradient, preconditioned = new_gradient, new_preconditioned
        value = np.where(is_accepted, new_value, value)
        points[indices] = x
        values[indices] = value
    return Minima(points, values)


def _apply_inverse_hessian(
    gradient: np.ndarray,
    history: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    scale: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Multiply each gradient by the estimated inverse Hessian, by L-BFGS's two-loop recursion.

    `history` lists, oldest first, each step s, the change y of the gradient, and rho = 1/(s·y).
    """
    direction, alphas = gradient.copy(), []
    for s, y, rho in reversed(history):
        alphas.append(rho * _dot(s, direction))
        direction -= alphas[-1][:, None] * y
    direction = scale[:, None] * precondition(direction)
    for (s, y, rho), alpha in zip(history, reversed(alphas), strict=True):
        direction += (alpha - rho * _dot(y, direction))[:, None] * s
    return direction


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("sm,sm->s", a, b)
