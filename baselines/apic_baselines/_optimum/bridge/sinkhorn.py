"""Sinkhorn's iteration for the factor g = exp(−β·Ψ) that reweights the ends of the paths.

From a start x₀, optimal paths have the uncontrolled weights times g(end)/E[g(end) | x₀]. Each
iteration multiplies g by the wanted density over the one that this gives. That converges slowly
when the noise is weak, so Anderson's method extrapolates from the last few iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from apic_baselines._optimum.bridge.chain import Chain

_TOLERANCE = 1e-3  # In the total variation between the two densities. A grid is no more precise.
SUPPORT = 1e-6  # A point with less than this share of the target's peak density lies outside it.
# The fit also leaves out this share of the target, where it is hardest to reach. On a steep wall, g
# would grow to e⁵⁰⁰ and more, and a small relative error in log g would then attract every path.
_OMITTED_SHARE = _TOLERANCE
_MEMORY = 12
_MOST_ITERATIONS = 400


class Scaling(NamedTuple):
    """log g at each point, the weight of each start, and the total variation that remains."""

    log_factor: np.ndarray
    start_weights: np.ndarray
    error: float


@np.errstate(all="ignore")
def fit(
    chain: Chain, wanted: np.ndarray, guess: np.ndarray, report: Callable[[str], None]
) -> Scaling:
    """Fit log g, from a `guess`, to the positive probabilities `wanted`, in the grid's shape."""
    shape, wanted = wanted.shape, wanted.ravel()
    # Where the target has next to no mass, g may grow without limit, and must not attract paths.
    is_outside = wanted < SUPPORT * wanted.max()
    hardest = np.argsort(chain.forward(np.ones(chain.n_starts, wanted.dtype)) / wanted)
    is_outside[hardest[np.cumsum(wanted[hardest]) < _OMITTED_SHARE]] = True
    indices = distance_transform_edt(is_outside.reshape(shape), None, False, True)
    nearest_inside = np.ravel_multi_index(tuple(indices), shape).ravel()
    scale, logs = np.sqrt(wanted.astype(float)), guess
    history: list[tuple[np.ndarray, np.ndarray]] = []
    best, best_dual = Scaling(guess, guess[:0], np.inf), -np.inf
    for _ in range(_MOST_ITERATIONS):
        logs = np.minimum(logs, logs[nearest_inside])
        factor = np.exp((logs - logs.max()).astype(wanted.dtype))
        reached = chain.backward(factor)
        weights = 1 / (reached * len(reached))
        arriving = chain.forward(weights)
        # The plain iteration raises this concave function, so an extrapolation must do so too.
        dual = wanted @ (logs - logs.max()) - np.log(reached).mean()
        if not best_dual <= dual < np.inf:
            if len(history) <= 1:
                break
            history, logs = history[-1:], history[-1][0]
            continue
        error = float(np.abs(factor * arriving - wanted).sum() / 2)
        best, best_dual = Scaling(logs, weights, error), dual
        report(f"the final density is off by {error:.1%}")
        if not error > _TOLERANCE + _OMITTED_SHARE:
            break
        arriving = np.maximum(arriving, np.finfo(wanted.dtype).tiny)
        plain = (np.log(wanted) - np.log(arriving)).astype(float)
        plain = np.minimum(plain, plain[nearest_inside])
        if not np.isfinite(plain).all():
            break
        plain -= scale**2 @ plain  # A constant factor has no effect.
        history = [*history[-_MEMORY:], (plain, scale * (plain - logs))]
        logs = _extrapolated(history)
    return best


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Combine the plain iterates with the weights under which their residuals nearly cancel."""
    iterates, residuals = map(np.array, zip(*history, strict=True))
    if len(history) == 1:
        return iterates[0]
    weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], 1e-7)[0]
    return iterates[-1] - weights @ np.diff(iterates, axis=0)
