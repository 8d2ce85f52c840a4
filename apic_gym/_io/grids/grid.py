"""What every reader returns, and how points with coordinates become that."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apic_gym._io import limits

_SAME_TICK = 1e-4  # Of the widest gap. Coordinates that are closer differ by rounding alone.
_EVEN = 0.02  # Of a step. Printing with few digits moves an even axis's ticks this far.
_MOST_REFINEMENT = 16  # Or one tiny step on an uneven axis would make a huge grid.


class Grid(NamedTuple):
    """Heights at even steps, and as much of their place as the file tells.

    Attributes:
        heights: indexed [x], [y, x] or [z, y, x].
        bounds: the first and the last coordinate on each axis, (d, 2), x first.
        periodic: for each axis, x first. A periodic one ends with a copy of its beginning.
    """

    heights: np.ndarray
    bounds: np.ndarray | None = None
    periodic: tuple[bool, ...] | None = None


def from_points(points: np.ndarray, lines: Sequence[int], noun: str = "line") -> Grid:
    """Arrange rows of coordinates and a height, in any order. `lines` number them for errors."""
    coordinates, heights = points[:, :-1], points[:, -1]
    for i in np.flatnonzero(~np.isfinite(coordinates).all(1))[:1]:
        raise ValueError(f"{noun} {lines[i]}: a coordinate is NaN or infinite")
    check_heights(heights, lines, noun)
    axes, indices = zip(*map(_ticks, coordinates.T), strict=True)
    shape = tuple(len(axis) for axis in axes)
    if math.prod(shape) > 2 * len(points):  # A grid with a few holes gets a better error below.
        raise ValueError(
            f"its {len(points)} points lie on no grid ({' × '.join(map(str, shape))} different "
            "coordinates): bin scattered points first, or give bounds if it is a matrix"
        )
    cells = np.asarray(np.ravel_multi_index(indices, shape))
    owner = np.full(math.prod(shape), -1)
    owner[cells[::-1]] = np.arange(len(cells))[::-1]
    for i in np.flatnonzero(heights != heights[owner[cells]])[:1]:
        raise ValueError(
            f"{noun}s {lines[int(owner[cells[i]])]} and {lines[i]} give different heights at "
            f"{_point(coordinates[i])}: keep one"
        )
    for cell in np.flatnonzero(owner < 0)[:1]:
        point = [axis[i] for axis, i in zip(axes, np.unravel_index(cell, shape), strict=True)]
        raise ValueError(
            f"no row gives the height at {_point(point)}: add one, with inf if unknown"
        )
    return _even(heights[owner].reshape(shape), axes)


def check_heights(heights: np.ndarray, lines: Sequence[int], noun: str = "line") -> None:
    """Name the first row that holds NaN or −inf."""
    for i in np.flatnonzero(~(heights > -np.inf).reshape(len(heights), -1).all(1))[:1]:
        raise ValueError(
            f"{noun} {lines[i]}: a height is NaN or -inf: give a number, or inf for a place "
            "that was never reached"
        )


def looks_like_points(table: np.ndarray, dimensions: int | None) -> bool:
    """Whether a table with no headings holds coordinates, which repeat, or only heights."""
    width = table.shape[1]
    if not 2 <= width <= 4 or dimensions not in (None, width - 1):
        return False
    if dimensions is None or width == 2:
        return len(table) > 2 or dimensions is None
    return all(2 <= len(np.unique(column)) <= (len(table) + 1) / 2 for column in table.T[:-1])


def _ticks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An axis's coordinates, with those merged that differ by rounding, and each value's index."""
    distinct, index = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    new = np.concatenate([[True], gaps > _SAME_TICK * gaps.max(initial=0)])
    return distinct[new], (np.cumsum(new) - 1)[index]


def _even(heights: np.ndarray, axes: Sequence[np.ndarray]) -> Grid:
    """Resample any axis whose steps are uneven by more than printing would make them."""
    for number, axis in enumerate(axes):
        if len(axis) < 3:
            continue
        span, finest = axis[-1] - axis[0], np.diff(axis).min()
        if np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() < _EVEN * finest:
            continue
        from scipy.interpolate import CubicSpline, make_interp_spline

        count = min(round(span / finest) + 1, _MOST_REFINEMENT * len(axis))
        even = np.linspace(axis[0], axis[-1], count)
        limits.check_grid(heights.size // len(axis) * len(even))
        unknown = np.isinf(heights)
        known = np.where(unknown, heights.max(where=~unknown, initial=heights.min()), heights)
        if unknown.all():
            break
        beside_unknown = make_interp_spline(axis, unknown * 1.0, 1, axis=number)(even) > 0.5
        heights = np.where(beside_unknown, np.inf, CubicSpline(axis, known, number)(even))
    return Grid(heights.T, np.array([[axis[0], axis[-1]] for axis in axes]))


def _point(coordinates: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{value:g}' for value in coordinates)})"
