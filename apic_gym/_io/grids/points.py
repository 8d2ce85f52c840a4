"""Arranging points, each a row of coordinates and a height, on a rectangular grid.

The "ticks" of an axis are its distinct coordinates, in increasing order.
"""

import math
from collections.abc import Sequence

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import Grid

# Coordinates that are closer than this fraction of the axis's widest gap differ only by rounding,
# and are merged. The loose tolerance is used only if it makes the points form a complete grid.
_MERGE_TOLERANCE = 1e-4
_LOOSE_MERGE_TOLERANCE = 0.1
# An axis is uniform if every tick is within this fraction of a step of its evenly spaced position.
_SPACING_TOLERANCE = 0.02
# It is also uniform if every tick is within this many units of its last printed digit of a fitted
# line. Rounding accounts for half a unit, and the rest allows for the error of the fit.
_ROUNDING_TOLERANCE = 0.7
# Resampling multiplies an axis's points by at most this, or one tiny step would make a huge grid.
_MAX_REFINEMENT = 16


def from_points(
    points: np.ndarray,
    lines: Sequence[int],
    row_noun: str = "line",
    quantity: str = "heights",
    allow_gaps: bool = False,
) -> Grid:
    """Arrange `points` (n, d + 1), rows of d coordinates and a height in any order, on a grid.

    A grid point without a row raises ValueError, or becomes NaN with `allow_gaps`. Error messages
    use `lines`, the line number of each row, `row_noun`, the word for a row, and `quantity`, the
    word for the values. A point may be listed twice, but only with the same height.
    """
    coordinates, heights = points[:, :-1], points[:, -1]
    invalid_rows = np.flatnonzero(~np.isfinite(coordinates).all(1))
    if len(invalid_rows):
        raise ValueError(f"{row_noun} {lines[invalid_rows[0]]}: a coordinate is NaN or infinite")
    axes, cells = infer_lattice(coordinates)
    shape = tuple(len(axis) for axis in axes)
    if cells is None:  # A grid with a few holes gets a better error below.
        raise ValueError(
            f"its {len(points)} points lie on no grid ({' × '.join(map(str, shape))} different "
            "coordinates): bin scattered points first"
        )
    # Find the first row that falls in each cell, or -1. Assigning in reverse lets the first win.
    row_of_cell = np.full(math.prod(shape), -1)
    row_of_cell[cells[::-1]] = np.arange(len(cells))[::-1]
    first_heights = heights[row_of_cell[cells]]
    is_conflict = (heights != first_heights) & ~(np.isnan(heights) & np.isnan(first_heights))
    if is_conflict.any():
        i = np.flatnonzero(is_conflict)[0]
        first_line = lines[int(row_of_cell[cells[i]])]
        raise ValueError(
            f"{row_noun}s {first_line} and {lines[i]} give different {quantity} at "
            f"{_format_point(coordinates[i])}: keep one"
        )
    if not allow_gaps and (row_of_cell < 0).any():
        cell = np.flatnonzero(row_of_cell < 0)[0]
        point = [axis[i] for axis, i in zip(axes, np.unravel_index(cell, shape), strict=True)]
        raise ValueError(
            f"no row gives the height at {_format_point(point)}: add one, with inf if unknown"
        )
    arranged = np.where(row_of_cell < 0, np.nan, heights[row_of_cell])
    return Grid(
        arranged.reshape(shape).T, ticks=axes, gap=locate_first_gap(heights, lines, row_noun)
    )


def locate_first_gap(heights: np.ndarray, lines: Sequence[int], row_noun: str = "line") -> str:
    """Return where the first row with NaN or −inf is, such as "line 7", or "" if there is none."""
    rows = np.flatnonzero(~(heights > -np.inf).reshape(len(heights), -1).all(1))
    return f"{row_noun} {lines[rows[0]]}" if len(rows) else ""


def infer_lattice(coordinates: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray | None]:
    """Find the rectangular grid on which the points `coordinates` (n, d) lie.

    Returns the distinct coordinates along each axis, and each point's flat index into the grid. The
    indices are None if the grid has more than twice as many cells as there are points.
    """
    count = len(coordinates)
    axes, indices = zip(
        *(_merge_ticks(axis, _MERGE_TOLERANCE) for axis in coordinates.T), strict=True
    )
    if math.prod(map(len, axes)) > count:
        # Rounding may have split one coordinate into several. Merge more loosely, but keep the
        # result only if the grid then has exactly one cell for each point.
        merged = [_merge_ticks(axis, _LOOSE_MERGE_TOLERANCE) for axis in coordinates.T]
        if math.prod(len(axis) for axis, _ in merged) == count:
            axes, indices = zip(*merged, strict=True)
    shape = tuple(map(len, axes))
    is_filled = math.prod(shape) <= 2 * count
    return axes, np.asarray(np.ravel_multi_index(indices, shape)) if is_filled else None


def uniform_axis_ends(ticks: np.ndarray) -> tuple[float, float] | None:
    """Return the first and last coordinate of an evenly spaced axis, or None if it is uneven.

    `ticks` are the coordinates along the axis. If they are uneven only because they were printed
    with few digits, the ends come from a straight line fitted through them.
    """
    count, line = len(ticks), np.linspace(ticks[0], ticks[-1], len(ticks))
    if count < 3 or np.abs(ticks - line).max() < _SPACING_TOLERANCE * np.abs(np.diff(ticks)).min():
        return ticks[0], ticks[-1]
    last_digit = _last_digit_values(ticks)
    # Rounding can explain unevenness only if the last digit is finer than a step. A short axis
    # needs a finer digit still, since a few round numbers may well be uneven on purpose.
    max_last_digit = np.ptp(ticks) / (count - 1) / (1.5 if count >= 8 else 4)
    line = np.polyval(np.polyfit(range(count), ticks, 1, w=1 / last_digit), range(count))
    is_rounded = (
        last_digit.max() <= max_last_digit
        and (np.abs(ticks - line) <= _ROUNDING_TOLERANCE * last_digit).all()
    )
    return (line[0], line[-1]) if is_rounded else None


def resample_uniformly(grid: Grid) -> Grid:
    """Return the grid with uniform spacing, described by `bounds` instead of `ticks`.

    `ticks` lists the coordinates along each axis, and `bounds` only the first and the last. A grid
    without ticks is returned unchanged. An unevenly spaced axis is resampled with a cubic spline,
    at about its smallest step. A new point is infinite (which means unsampled) if the nearest old
    point is not finite.
    """
    if not grid.ticks:
        return grid
    heights, bounds = grid.heights.T, []
    for axis_index, axis in enumerate(grid.ticks):
        ends = uniform_axis_ends(axis)
        bounds.append(ends or (axis[0], axis[-1]))
        unknown = ~np.isfinite(heights)
        if ends or unknown.all():
            continue
        from scipy.interpolate import CubicSpline, make_interp_spline

        steps = round(np.ptp(axis) / np.diff(axis).min())
        even = np.linspace(axis[0], axis[-1], min(steps + 1, _MAX_REFINEMENT * len(axis)))
        limits.check_grid(heights.size // len(axis) * len(even))
        # A spline needs finite values, so the greatest height stands in for the unknown ones.
        known = np.where(unknown, heights[~unknown].max(), heights)
        beside_unknown = make_interp_spline(axis, unknown * 1.0, 1, axis=axis_index)(even) > 0.5
        heights = np.where(beside_unknown, np.inf, CubicSpline(axis, known, axis_index)(even))
    return grid._replace(heights=heights.T, bounds=np.array(bounds), ticks=())


def _merge_ticks(values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct coordinates among `values`, and each value's index into them.

    Values that are closer than `tolerance` times the widest gap are merged.
    """
    distinct, index = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    is_new_tick = np.concatenate([[True], gaps > tolerance * gaps.max(initial=0)])
    return distinct[is_new_tick], (np.cumsum(is_new_tick) - 1)[index]


def _last_digit_values(values: np.ndarray) -> np.ndarray:
    """Estimate the place value of each number's last printed digit, such as 0.01 for 1.25.

    The numbers may have been printed to a fixed number of decimals or of significant digits. Both
    are tried, and the coarser result is returned.
    """
    leading = 10 ** np.floor(np.log10(np.maximum(np.abs(values), np.abs(values).max() * 1e-6)))

    def coarsest(units: np.ndarray) -> np.ndarray:
        """Return the largest `units` / 10ᵏ of which all the values are whole multiples."""
        candidates = (units / 10**digits for digits in range(9))
        fits = (
            unit
            for unit in candidates
            if np.allclose(values / unit, np.rint(values / unit), 0, 1e-4)
        )
        return next(fits, units / 1e9)

    return np.maximum(coarsest(leading), coarsest(np.full_like(leading, leading.max())))


def _format_point(coordinates: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{value:g}' for value in coordinates)})"
