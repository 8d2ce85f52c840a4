"""L-BFGS on many problems at once.

SciPy's solves one at a time, and Optax's takes longer to compile than a whole search takes here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From points (S, m), and which of the problems they belong to, to values (S,) and gradients.
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_MEMORY = 8
_ROUNDING = 3e-7  # The relative noise of a value that was computed in single precision.
_ARMIJO = 1e-4  # The usual share of the promised decrease that a step must deliver.
_PATIENCE = 30  # Rounds without a gain above rounding, after which a problem stops.
_COMPACT = 0.8  # Finished problems are dropped once the live share falls below this: copies cost.


class Minima(NamedTuple):
    """Where each descent ended, and its value there, which is inf if it is not finite."""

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
    """Descend from each row of `guesses`.

    A problem stops once its gradient promises less than `tolerance` times the descent's scale.
    Each round evaluates every live problem once: a step that fails is shortened in the next round.
    """
    points, live = guesses.copy(), np.arange(len(guesses))
    value, gradient = objective(points, live)
    values = np.where(np.isfinite(value) & np.isfinite(gradient).all(1), value, np.inf)
    x, value = points.copy(), values.copy()
    scale, length, idle = np.ones(len(x)), np.ones(len(x)), np.zeros(len(x))
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    natural = precondition(gradient)
    for _ in range(iterations):
        promise = _dot(gradient, natural)
        going = (promise > tolerance * np.abs(value)) & (length > 1e-12) & (idle < _PATIENCE)
        if not going.any():
            break
        if going.mean() < _COMPACT:
            state: list[np.ndarray] = [live, x, value, gradient, natural, scale, length, idle]
            live, x, value, gradient, natural, scale, length, idle = (a[going] for a in state)
            pairs = [(s[going], y[going], rho[going]) for s, y, rho in pairs]

        step = -length[:, None] * _two_loops(gradient, pairs, scale, precondition)
        new_value, new_gradient = objective(x + step, live)
        noise = _ROUNDING * np.abs(value)
        good = new_value <= value + _ARMIJO * _dot(gradient, step) + noise
        good &= np.isfinite(new_value) & np.isfinite(new_gradient).all(1)
        step[~good], new_gradient[~good] = 0, gradient[~good]
        new_natural = precondition(new_gradient)
        change = new_gradient - gradient
        curvature = _dot(step, change)
        convex = curvature > 0
        pairs = [*pairs[1 - _MEMORY :], (step, change, np.where(convex, 1 / curvature, 0))]
        scale = np.where(convex, curvature / _dot(change, new_natural - natural), scale)
        # Where the function bends down, a longer step is due.
        length = np.where(good, np.where(convex, np.minimum(4 * length, 1), 2 * length), length / 4)
        idle = np.where(good & (new_value < value - noise), 0, idle + 1)
        x, gradient, natural = x + step, new_gradient, new_natural
        value = np.where(good, new_value, value)
        points[live], values[live] = x, value
    return Minima(points, values)


def _two_loops(
    gradient: np.ndarray,
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    scale: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    direction, alphas = gradient.copy(), []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * _dot(s, direction))
        direction -= alphas[-1][:, None] * y
    direction = scale[:, None] * precondition(direction)
    for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
        direction += (alpha - rho * _dot(y, direction))[:, None] * s
    return direction


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("sm,sm->s", a, b)
