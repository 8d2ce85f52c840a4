"""From rows of coordinates and a height to a grid."""

import math
from collections.abc import Sequence

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import Grid

# Of the widest gap. Coordinates that are closer differ by rounding alone. The second counts only
# where it completes a grid.
_SAME_TICK = 1e-4, 0.1
_EVEN = 0.02  # Of a step. Ticks that are no further off are even, however they were printed.
_ROUNDED = 0.7  # Of the last printed digit: half of one, and room for the error of the fit.
_MOST_REFINEMENT = 16  # Or one tiny step on an uneven axis would make a huge grid.


def from_points(
    points: np.ndarray,
    lines: Sequence[int],
    noun: str = "line",
    quantity: str = "heights",
    allow_gaps: bool = False,
) -> Grid:
    """Arrange rows of coordinates and a height, in any order.

    `lines`, `noun` and `quantity` are for errors. With `allow_gaps`, a point without a row is NaN.
    """
    coordinates, heights = points[:, :-1], points[:, -1]
    for i in np.flatnonzero(~np.isfinite(coordinates).all(1))[:1]:
        raise ValueError(f"{noun} {lines[i]}: a coordinate is NaN or infinite")
    axes, cells = lattice(coordinates)
    shape = tuple(len(axis) for axis in axes)
    if cells is None:  # A grid with a few holes gets a better error below.
        raise ValueError(
            f"its {len(points)} points lie on no grid ({' × '.join(map(str, shape))} different "
            "coordinates): bin scattered points first"
        )
    owner = np.full(math.prod(shape), -1)
    owner[cells[::-1]] = np.arange(len(cells))[::-1]
    firsts = heights[owner[cells]]
    for i in np.flatnonzero((heights != firsts) & ~(np.isnan(heights) & np.isnan(firsts)))[:1]:
        raise ValueError(
            f"{noun}s {lines[int(owner[cells[i]])]} and {lines[i]} give different {quantity} at "
            f"{_point(coordinates[i])}: keep one"
        )
    for cell in () if allow_gaps else np.flatnonzero(owner < 0)[:1]:
        point = [axis[i] for axis, i in zip(axes, np.unravel_index(cell, shape), strict=True)]
        raise ValueError(
            f"no row gives the height at {_point(point)}: add one, with inf if unknown"
        )
    arranged = np.where(owner < 0, np.nan, heights[owner])
    return Grid(arranged.reshape(shape).T, ticks=axes, gap=first_gap(heights, lines, noun))


def first_gap(heights: np.ndarray, lines: Sequence[int], noun: str = "line") -> str:
    """The first row that holds NaN or −inf, if any does."""
    rows = np.flatnonzero(~(heights > -np.inf).reshape(len(heights), -1).all(1))
    return f"{noun} {lines[rows[0]]}" if len(rows) else ""


def lattice(coordinates: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray | None]:
    """Each axis's ticks, and each point's cell, unless the points fill less than half of them."""
    count = len(coordinates)
    axes, indices = zip(*(_ticks(axis, _SAME_TICK[0]) for axis in coordinates.T), strict=True)
    if math.prod(map(len, axes)) > count:
        merged = [_ticks(axis, _SAME_TICK[1]) for axis in coordinates.T]
        if math.prod(len(axis) for axis, _ in merged) == count:
            axes, indices = zip(*merged, strict=True)
    shape = tuple(map(len, axes))
    is_filled = math.prod(shape) <= 2 * count
    return axes, np.asarray(np.ravel_multi_index(indices, shape)) if is_filled else None


def even_ends(ticks: np.ndarray) -> tuple[float, float] | None:
    """The ends of an axis whose steps are even but for the rounding of print, or else None."""
    count, line = len(ticks), np.linspace(ticks[0], ticks[-1], len(ticks))
    if count < 3 or np.abs(ticks - line).max() < _EVEN * np.abs(np.diff(ticks)).min():
        return ticks[0], ticks[-1]
    digits = _last_digits(ticks)
    # A few ticks in round numbers may well be meant as they stand.
    coarsest = np.ptp(ticks) / (count - 1) / (1.5 if count >= 8 else 4)
    line = np.polyval(np.polyfit(range(count), ticks, 1, w=1 / digits), range(count))
    is_rounded = digits.max() <= coarsest and (np.abs(ticks - line) <= _ROUNDED * digits).all()
    return (line[0], line[-1]) if is_rounded else None


def evened(grid: Grid) -> Grid:
    """With bounds in place of ticks. Any axis whose steps are uneven is resampled."""
    if not grid.ticks:
        return grid
    heights, bounds = grid.heights.T, []
    for number, axis in enumerate(grid.ticks):
        bounds.append((ends := even_ends(axis)) or (axis[0], axis[-1]))
        unknown = ~np.isfinite(heights)
        if ends or unknown.all():
            continue
        from scipy.interpolate import CubicSpline, make_interp_spline

        steps = round(np.ptp(axis) / np.diff(axis).min())
        even = np.linspace(axis[0], axis[-1], min(steps + 1, _MOST_REFINEMENT * len(axis)))
        limits.check_grid(heights.size // len(axis) * len(even))
        known = np.where(unknown, heights[~unknown].max(), heights)
        beside_unknown = make_interp_spline(axis, unknown * 1.0, 1, axis=number)(even) > 0.5
        heights = np.where(beside_unknown, np.inf, CubicSpline(axis, known, number)(even))
    return grid._replace(heights=heights.T, bounds=np.array(bounds), ticks=())


def _ticks(values: np.ndarray, same: float) -> tuple[np.ndarray, np.ndarray]:
    """An axis's coordinates, with those merged that differ by rounding, and each value's index."""
    distinct, index = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    new = np.concatenate([[True], gaps > same * gaps.max(initial=0)])
    return distinct[new], (np.cumsum(new) - 1)[index]


def _last_digits(values: np.ndarray) -> np.ndarray:
    """What each one's last printed digit is worth, with so many decimals or significant digits."""
    leading = 10 ** np.floor(np.log10(np.maximum(np.abs(values), np.abs(values).max() * 1e-6)))

    def coarsest(units: np.ndarray) -> np.ndarray:
        candidates = (units / 10**digits for digits in range(9))
        fits = (
            unit
            for unit in candidates
            if np.allclose(values / unit, np.rint(values / unit), 0, 1e-4)
        )
        return next(fits, units / 1e9)

    return np.maximum(coarsest(leading), coarsest(np.full_like(leading, leading.max())))


def _point(coordinates: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{value:g}' for value in coordinates)})"
