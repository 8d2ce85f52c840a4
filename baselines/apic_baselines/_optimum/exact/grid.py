"""A regular grid with its own number of points on each axis, and interpolation on it.

A table holds a value for each point, and for `GHOSTS` further points beyond both ends of each axis.
It is stored flat, and the grid's sizes are data. One compiled function therefore serves every grid.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.methods.grid.interpolation import curvature_coefficient, limited
from apic_gym._interface import Values, interpolation

GHOSTS = 3  # Interpolation reads this many points on each side of a position.

Offset = tuple[int, ...]


class Grid(NamedTuple):
    """Evenly spaced points in d coordinates. Each attribute has the shape (d,).

    Attributes:
        corner: the position of the first point.
        counts: the number of points on each axis.
        wraps: whether each axis is periodic, in which case the points span one period.
    """

    corner: Any
    spacing: Any
    counts: Any
    wraps: Any

    @classmethod
    def in_box(cls, box: np.ndarray, counts: np.ndarray, wraps: np.ndarray) -> "Grid":
        """Return the grid between the lowest and the highest corner in `box`, (2, d)."""
        return cls(box[0], (box[1] - box[0]) / (counts - 1 + wraps), counts, wraps)

    @property
    def box(self) -> np.ndarray:
        """The lowest and the highest corner, (2, d)."""
        return np.stack([self.corner, self.corner + self.spacing * (self.counts - 1 + self.wraps)])

    def points(self) -> np.ndarray:
        """Return the positions of all points in row-major order, (points, d)."""
        return self.corner + self.spacing * np.indices(self.counts).reshape(len(self.counts), -1).T

    def contains(self, x: Array) -> Array:
        """Return whether each position in x, (d, B), lies on the grid."""
        indices = self._indices(x)
        is_inside = (indices >= 0) & (indices <= self.counts[:, None] - 1)
        return (is_inside | self.wraps[:, None]).all(0)

    def extended(self, values: np.ndarray, axis: int, count: int) -> np.ndarray:
        """Add `count` entries beyond both ends of an axis of `values`.

        A cost that rises towards an edge goes on rising, and one that falls stays level. Otherwise
        the optimal control would run off the grid, towards a gain that does not exist.
        """
        widths = [(count * (each == axis),) * 2 for each in range(values.ndim)]
        if self.wraps[axis]:
            return np.pad(values, widths, "wrap")
        continued = np.pad(values, widths, "reflect", reflect_type="odd")
        return np.maximum(continued, np.pad(values, widths, "edge"))

    def nearest(self, table: Array, first: Any, x: Array) -> Values:
        """Return the value at the point nearest to each position in x, (d, B).

        The table begins at the index `first` of the flat array `table`.
        """
        cell = jnp.clip(jnp.rint(self._indices(x)), -1, self.counts[:, None]).astype(jnp.int32)
        return _read(table, first + self._flat_index(cell + GHOSTS))

    def interpolate(self, table: Array, first: Any, x: Array) -> Values:
        """Interpolate the table that begins at the index `first`, at the positions x, (d, B).

        The result is multilinear, plus a cubic correction along each axis that is limited so as
        not to overshoot at a kink or a jump. Beyond the grid, it continues linearly.
        """
        counts = self.counts[:, None]
        indices = jnp.clip(self._indices(x), -counts, 2 * counts)
        cell = jnp.clip(jnp.floor(indices), -1, counts - 1)
        low_corner = first + self._flat_index(cell.astype(jnp.int32) + GHOSTS)
        shifts = self._flat_index(np.array(_stencil(len(x)), np.int32).T)
        rows = self._apart(lambda *at: _read(table, at[0] + at[1][:, None]), low_corner, shifts)
        return self._apart(_combine, rows, indices - cell)

    def _apart(self, function: Callable[..., Array], *arguments: Array) -> Array:
        """Call `function` behind a condition that always holds, which XLA cannot fuse across.

        Fused code would repeat a position's arithmetic for each point of the stencil, and take six
        times as long. Under a user's own `jit`, an optimisation barrier does not prevent that.
        """
        result = jax.eval_shape(function, *arguments)
        return jax.lax.cond(
            self.counts[0] > 0,
            function,
            lambda *_: jnp.zeros(result.shape, result.dtype),
            *arguments,
        )

    def _indices(self, x: Array) -> Array:
        return (x - self.corner[:, None]) * (1 / self.spacing[:, None])

    def _flat_index(self, indices: Any) -> Array:
        flat = indices[0]
        for axis in range(1, len(indices)):
            flat = flat * (self.counts[axis] + 2 * GHOSTS) + indices[axis]
        return flat


def _combine(rows: Array, fractions: Array) -> Values:
    """Interpolate from the values `rows` at the stencil's points, at `fractions` of the cell."""
    values = {offset: rows[i] for i, offset in enumerate(_stencil(len(fractions)))}

    def curvature(corner: Offset, axis: int) -> Array:
        line = [values[offset] for offset in _line(corner, axis)]
        slopes = [after - before for before, after in itertools.pairwise(line)]
        return limited(*(after - before for before, after in itertools.pairwise(slopes)))

    # Sum the differences from one corner, which are small, to keep the rounding error small.
    base, total = values[(0,) * len(fractions)], jnp.zeros_like(fractions[0])
    for corner, weights in interpolation.cell_corners(fractions):
        within = [jnp.clip(weight, 0, 1) for weight in weights]
        correction = sum(
            curvature_coefficient(weight) * curvature(corner, axis)
            for axis, weight in enumerate(within)
        )
        total += math.prod(weights) * (values[corner] - base) - math.prod(within) * correction
    return base + total


def _line(corner: Offset, axis: int) -> list[Offset]:
    """Return the five points along `axis` that give the limited curvature at a cell's corner."""
    return [(*corner[:axis], corner[axis] + i, *corner[axis + 1 :]) for i in range(-2, 3)]


def _stencil(size: int) -> list[Offset]:
    """Return all points that an interpolation reads, relative to the cell's lowest corner."""
    corners = itertools.product((0, 1), repeat=size)
    return sorted({each for c in corners for axis in range(size) for each in _line(c, axis)})


def _read(table: Array, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
