"""The weights with which interpolation on a uniform grid combines the points around a cell."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxtyping import Array


class Basis(NamedTuple):
    """The weights of the four spline coefficients around a grid cell, for value and for slope."""

    weights: tuple[Array, ...]
    slopes: tuple[Array, ...]


def b_spline(fraction: Array) -> Basis:
    """Evaluate the four cubic B-splines and their slopes at a `fraction` (0 to 1) of a cell."""
    f, g = fraction, 1 - fraction
    return Basis(
        weights=(g**3 / 6, 2 / 3 - f**2 * (1 - f / 2), 2 / 3 - g**2 * (1 - g / 2), f**3 / 6),
        slopes=(-(g**2) / 2, f * (1.5 * f - 2), g * (2 - 1.5 * g), f**2 / 2),
    )


def cell_corners(fractions: Array) -> Iterator[tuple[tuple[int, ...], list[Array]]]:
    """Yield each corner of a cell, as 0 or 1 on each axis, with its linear weight on each axis.

    `fractions` (d, …) says how far across the cell the points lie. The product of a corner's
    weights is its weight in multilinear interpolation.
    """
    for corner in itertools.product((0, 1), repeat=len(fractions)):
        yield corner, [t if side else 1 - t for t, side in zip(fractions, corner, strict=True)]
