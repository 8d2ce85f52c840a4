"""Cubic B-splines on even grids: SciPy fits them, and JAX evaluates them in constant time."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._xla.interpolation import b_spline

# The number of extra coefficients beyond each end of an axis. Three equal coefficients in a row
# make the slope and the curvature zero, so the spline has levelled off two steps outside the grid,
# and can be held constant from there.
MARGIN = 3


def fit(heights: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """Return the B-spline coefficients that interpolate `heights`, with `MARGIN` more at each end.

    `periodic` has a flag for each axis of `heights`. On a periodic axis, the last point must be a
    copy of the first, and the extra coefficients wrap around. On other axes they are all equal, so
    that the spline levels off outside the grid.
    """
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    c = heights
    for axis, wraps in enumerate(periodic):
        y = np.moveaxis(c, axis, 0)
        if wraps:
            y = np.concatenate([y[:-1], y[:1]])  # SciPy needs the two ends to be equal.
        knots = np.arange(len(y))
        curvature = CubicSpline(knots, y, bc_type="periodic" if wraps else "not-a-knot")(knots, 2)
        # At a knot, y = (c₋ + 4c + c₊)/6 and the curvature is c₋ − 2c + c₊. Solve these for c.
        c = y - curvature / 6
        if wraps:
            c = c[np.arange(-MARGIN, len(c) + MARGIN) % (len(c) - 1)]
        else:
            before, after = curvature[0] + 2 * c[0] - c[1], curvature[-1] + 2 * c[-1] - c[-2]
            c = np.concatenate([[before] * MARGIN, c, [after] * MARGIN])
        c = np.moveaxis(c, 0, axis)
    return np.ascontiguousarray(c)


def evaluate(coefficients: Any, t: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Return the spline's value, and its slope along each axis, at the coordinates `t`.

    `coefficients` comes from `fit`. `t` has one array for each axis, measured in grid steps from
    the first grid point. Coordinates more than two steps outside the grid are clipped, so the
    caller must wrap periodic ones first.
    """
    # `first` becomes the flat index of the first of the coefficients that surround each point.
    first, weights, slopes = 0, [], []
    for coordinate, size in zip(t, coefficients.shape, strict=True):
        clipped = jnp.clip(coordinate, 1 - MARGIN, size - MARGIN - 2)
        cell = jnp.clip(jnp.floor(clipped).astype(jnp.int32), 1 - MARGIN, size - MARGIN - 3)
        basis = b_spline(clipped - cell)
        weights.append(basis.weights)
        slopes.append(basis.slopes)
        first = first * size + cell + MARGIN - 1

    # Keep a separate array for each of the 4ᵈ surrounding coefficients, so that XLA fuses the
    # lookups into the sums.
    flat = jnp.ravel(coefficients)
    corners = itertools.product(range(4), repeat=len(t))
    offsets = (int(np.ravel_multi_index(corner, coefficients.shape)) for corner in corners)
    nearby = [_lookup(flat, first + offset) for offset in offsets]

    def contract(factors: Sequence[tuple[Array, ...]]) -> Array:
        """Sum the surrounding coefficients, weighted by four `factors` for each axis."""
        values = nearby
        for a, b, c, d in reversed(factors):
            fours = zip(*[iter(values)] * 4, strict=True)  # Consecutive groups of four.
            values = [a * p + b * q + c * r + d * s for p, q, r, s in fours]
        return values[0]

    slope_factors = (
        [*weights[:axis], slopes[axis], *weights[axis + 1 :]] for axis in range(len(t))
    )
    return contract(weights), [contract(factors) for factors in slope_factors]


def _lookup(flat: Array, index: Any) -> Array:
    """Return flat[index] without bounds checks. All indices must be valid and non-negative."""
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
