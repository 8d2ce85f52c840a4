"""Cubic interpolation on a regular grid, with a limiter that stops it from overshooting."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from apic_gym._interface import interpolation

_PERIODIC_PADDING = 4  # Cells repeated beyond each end of a periodic axis, for the curvature there.


def interpolate(table: Array, indices: Array, wraps: tuple[bool, ...]) -> Array:
    """Interpolate `table`, whose d axes are equally long, at the fractional `indices`, (d, …).

    The result is multilinear interpolation plus a cubic correction along each axis. `wraps` marks
    the periodic axes. On the others, an index outside the table reads the nearest edge.
    """
    points, clipped, cells = len(table), [], []
    for axis, index in enumerate(indices):
        if wraps[axis]:
            table = pad_periodic(table, axis, _PERIODIC_PADDING)
            index = index % points + _PERIODIC_PADDING
        clipped.append(jnp.clip(index, 0, table.shape[axis] - 1))
        cells.append(jnp.minimum(jnp.floor(clipped[-1]), table.shape[axis] - 2))
    indices, cell = jnp.stack(clipped), jnp.stack(cells)
    low_corner, fractions = cell.astype(jnp.int32), indices - cell
    curvatures = [limited_curvatures(table, axis) for axis in range(table.ndim)]
    total = jnp.zeros_like(fractions[0])
    for sides, weights in interpolation.cell_corners(fractions):
        corner = tuple(i + side for i, side in zip(low_corner, sides, strict=True))
        correction = sum(
            curvature_coefficient(weight) * curvature[corner]
            for weight, curvature in zip(weights, curvatures, strict=True)
        )
        total += math.prod(weights) * (table[corner] - correction)
    return total


def curvature_coefficient(weight: Array) -> Array:
    """Return the coefficient c in the cubic spline formula Σ weight·(value − c·curvature).

    The sum runs over the two ends of a cell, and `weight` is an end's weight in linear
    interpolation.
    """
    return (1 - weight**2) / 6


def limited_curvatures(table: Array, axis: int) -> Array:
    """Return the second differences along `axis`, each limited by those of its two neighbours."""
    rows = jnp.moveaxis(table, axis, 0)
    second = jnp.pad(jnp.diff(rows, 2, 0), [(2, 2)] + [(0, 0)] * (rows.ndim - 1), "edge")
    return jnp.moveaxis(limited(second[:-2], second[1:-1], second[2:]), 0, axis)


def limited(before: Any, second: Any, after: Any) -> Any:
    """Limit a `second` difference by those at the points before and after it, in NumPy or JAX.

    The result is at most three times as large as either neighbour, and is 0 unless both share its
    sign. Without this limiter, the interpolant undershoots beside a jump or in a narrow trough, and
    each step of a backward recursion deepens the error.
    """
    xp = second.__array_namespace__()
    larger, smaller = xp.maximum(before, after), xp.minimum(before, after)
    return xp.clip(second, 3 * xp.minimum(larger, 0), 3 * xp.maximum(smaller, 0))


def pad_periodic(table: Array, axis: int, margin: int) -> Array:
    """Extend `table` periodically, by `margin` entries at both ends of `axis`."""
    return jnp.pad(table, [(margin * (a == axis),) * 2 for a in range(table.ndim)], "wrap")
