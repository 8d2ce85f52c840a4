"""Cubic B-splines on even grids: SciPy fits them, and JAX evaluates them in constant time."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Coefficients beyond each end. Three equal ones in a row make the slope and the curvature zero,
# so the spline has levelled off two steps outside the grid, and can be held constant from there.
MARGIN = 3


class Basis(NamedTuple):
    """What each of the four coefficients around a cell adds to the value and to the slope."""

    weights: tuple[Array, ...]
    slopes: tuple[Array, ...]


def b_spline(fraction: Array) -> Basis:
    """The cubic B-splines, a `fraction` of the way through a cell."""
    f, g = fraction, 1 - fraction
    return Basis(
        weights=(g**3 / 6, 2 / 3 - f**2 * (1 - f / 2), 2 / 3 - g**2 * (1 - g / 2), f**3 / 6),
        slopes=(-(g**2) / 2, f * (1.5 * f - 2), g * (2 - 1.5 * g), f**2 / 2),
    )


def fit(heights: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """The coefficients of the spline through `heights`. A periodic axis ends as it begins."""
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    c = heights
    for axis, wraps in enumerate(periodic):
        y = np.moveaxis(c, axis, 0)
        if wraps:
            y = np.concatenate([y[:-1], y[:1]])  # The same to the last bit.
        knots = np.arange(len(y))
        bend = CubicSpline(knots, y, bc_type="periodic" if wraps else "not-a-knot")(knots, 2)
        c = y - bend / 6
        if wraps:
            c = c[np.arange(-MARGIN, len(c) + MARGIN) % (len(c) - 1)]
        else:
            before, after = bend[0] + 2 * c[0] - c[1], bend[-1] + 2 * c[-1] - c[-2]
            c = np.concatenate([[before] * MARGIN, c, [after] * MARGIN])
        c = np.moveaxis(c, 0, axis)
    return np.ascontiguousarray(c)


def evaluate(coefficients: Any, t: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The value, and the slope along each axis, at coordinates `t` that count grid steps."""
    first, weights, slopes = 0, [], []
    for coordinate, size in zip(t, coefficients.shape, strict=True):
        held = jnp.clip(coordinate, 1 - MARGIN, size - MARGIN - 2)
        cell = jnp.clip(jnp.floor(held).astype(jnp.int32), 1 - MARGIN, size - MARGIN - 3)
        basis = b_spline(held - cell)
        weights.append(basis.weights)
        slopes.append(basis.slopes)
        first = first * size + cell + MARGIN - 1

    # One array for each of the 4ᵈ neighbours: XLA then fuses the lookups into the sums.
    flat = jnp.ravel(coefficients)
    corners = itertools.product(range(4), repeat=len(t))
    offsets = (int(np.ravel_multi_index(corner, coefficients.shape)) for corner in corners)
    nearby = [_lookup(flat, first + offset) for offset in offsets]

    def blend(factors: Sequence[tuple[Array, ...]]) -> Array:
        values = nearby
        for a, b, c, d in reversed(factors):
            fours = zip(*[iter(values)] * 4, strict=True)
            values = [a * p + b * q + c * r + d * s for p, q, r, s in fours]
        return values[0]

    along = ([*weights[:axis], slopes[axis], *weights[axis + 1 :]] for axis in range(len(t)))
    return blend(weights), [blend(factors) for factors in along]


def _lookup(flat: Array, index: Any) -> Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
