"""Read measured heights, and turn them into a finite, even grid for spline interpolation."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core import checks
from apic_gym._io import limits
from apic_gym._io.grids import read_grid
from apic_gym._io.grids.grid import Grid, ReadOptions, close_periodic_axis
from apic_gym._io.grids.points import resample_uniformly
from apic_gym._io.messages import error_context, format_number, report_reading, warn
from apic_gym._parts.markers import replace_markers
from apic_gym._parts.periods import count_in_period, exact_period

_MAX_HEIGHT = 1e30  # Larger heights count as infinite, because the envs work in single precision.
# One-dimensional data look like a time series if they have this many points, and their median step
# exceeds this fraction of their standard deviation. As a profile, they would have 20 wells or more.
_SERIES_LENGTH = 500
_SERIES_ROUGHNESS = 0.25
# Warn if the grid spacing is below this fraction of the largest coordinate. Single precision then
# has only about eighty distinct values within a grid step.
_MIN_RELATIVE_SPACING = 1e-5


@dataclasses.dataclass(frozen=True)
class GridFile(os.PathLike[str]):
    """The path of a grid file, with the number of dimensions that its task expects, if known."""

    path: Path
    dimensions: int | None

    def __fspath__(self) -> str:
        return str(self.path)


class PreparedGrid(NamedTuple):
    """A measured grid that is ready for interpolation: finite heights on even, rising axes.

    Attributes:
        heights: indexed [x], [y, x] or [z, y, x]. A periodic axis ends with a copy of its first
            point.
        bounds: the first and the last coordinate on each axis, (d, 2), x first.
        periodic: whether each axis is periodic, x first.
        is_known: for each height, whether it was measured rather than filled in.
        grid: the data and metadata from the reader, on evenly spaced axes.
    """

    heights: np.ndarray
    bounds: np.ndarray
    periodic: tuple[bool, ...]
    is_known: np.ndarray
    grid: Grid


def load_height_grid(
    source: Any,
    bounds: Any = None,
    periodic: Any = None,
    ceiling: float | None = None,
    smoothing: float = 0.0,
    columns: Any = None,
    missing: Any = None,
    sheet: str | None = None,
    needs_energy: bool = False,
) -> PreparedGrid:
    """Load a grid of heights from an array or a file, validate it, and prepare it for a spline.

    The arguments are those of `MeasuredLandscape`, with `source` for its `heights`. For a file, a
    summary of what was read is logged. With `needs_energy`, a file whose headings name a quantity
    other than an energy raises an error instead of a warning.
    """
    ceiling = None if ceiling is None else checks.number("ceiling", ceiling)
    smoothing = checks.number("smoothing", smoothing, "non-negative")
    box = None if bounds is None else checked_bounds(bounds)
    markers = checked_markers(missing)
    path, options = path_and_options(source, box, columns, sheet)
    options = options._replace(needs_energy=needs_energy)
    if len(options.columns) > 4:
        raise ValueError(
            "columns must be up to three coordinates and then the height, "
            'as in ["x", "G"] or [1, 3]'
        )
    name = path.name if path else ""
    with error_context(path) if path else contextlib.nullcontext():
        grid = read_grid(path, options) if path else Grid(as_array(source))
        grid = replace_markers(grid, markers, name)
        (prepared,) = prepare_grids([grid], box, periodic, ceiling, smoothing, name)
    if path and not smoothing and _looks_like_time_series(prepared.heights):
        warn(
            name,
            "neighbouring heights differ widely. If these are samples in time, make a "
            "landscape of them first. If they are noisy heights, give smoothing",
        )
    if path:
        report_reading(name, _describe_heights(prepared))
    return prepared


def path_and_options(
    source: Any, box: np.ndarray | None, columns: Any, sheet: Any
) -> tuple[Path | None, ReadOptions]:
    """Validate the arguments that describe a grid file, and return its path and reading options.

    The path is None if `source` is an array, and `columns` and `sheet` must then be None too. `box`
    holds the user's bounds (d, 2), if any. The number of dimensions to expect in the file comes
    from `box`, or else from `source` if that is a `GridFile`.
    """
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if not isinstance(sheet, str | None):
        raise ValueError("sheet must be a name in quotes")
    if path is None and not (columns is None and sheet is None):
        raise ValueError("columns and sheet choose from a file: give one, or leave them out")
    chosen = () if columns is None else columns
    if not isinstance(chosen, list | tuple):
        chosen = [chosen]
    # A three-dimensional flow needs the most columns: 3 coordinates, 3 components and a flag.
    if len(chosen) > 7 or not all(type(choice) in (str, int) for choice in chosen):
        raise ValueError(
            "columns must be up to three coordinates and then the values, by name or by number, "
            'as in ["x", "G"] or [1, 3]'
        )
    dimensions = getattr(source, "dimensions", None) if box is None else len(box)
    return path, ReadOptions(dimensions, tuple(chosen), sheet, box is not None)


def checked_bounds(bounds: Any) -> np.ndarray:
    """Validate `bounds`, and return it as (d, 2). A flat [x₀, x₁, y₀, y₁] is accepted too."""
    box = checks.array("bounds", bounds, (1, 2))
    if box.size % 2 or box.size > 6 or (box.ndim == 2 and box.shape[1] != 2):
        raise ValueError("bounds must be a pair for each axis, as in [[x0, x1], [y0, y1]]")
    return box.reshape(-1, 2)


def as_array(heights: Any) -> np.ndarray:
    """Return heights as a float array. Masked cells become infinite, meaning "never reached"."""
    try:
        array = np.ma.asarray(heights) if np.ma.isMaskedArray(heights) else np.asarray(heights)
    except ValueError:
        array = np.asarray(None)  # Rows of unequal length. This fails the check below.
    if array.dtype.kind not in "iuf":
        raise ValueError("heights must be a path, or numbers in rows of equal length")
    return np.ma.filled(array.astype(float), np.inf)


def prepare_grids(
    grids: Sequence[Grid],
    bounds: np.ndarray | None,
    periodic: Any,
    ceiling: float | None = None,
    smoothing: float = 0.0,
    source: str = "",
) -> list[PreparedGrid]:
    """Prepare grids that share their axes, such as a flow's components, for interpolation.

    Uneven axes are resampled. Heights are capped at `ceiling`, by default the highest finite one.
    Each periodic axis is cut to one period, axes whose coordinates decrease are flipped, and a
    Gaussian blur of `smoothing` grid steps is applied.

    `bounds` (d, 2), if given, replaces the grids' own coordinates. `periodic` is one flag, one for
    each axis, or None to follow the file. `source` is the file name for warnings, or "" for an
    array.

    Preparing the result again changes nothing, so a stored landscape reads back exactly.
    """
    for message in grids[0].caveats:  # The warnings that the file's reader left to be shown.
        warn(source, message)
    grids = [resample_uniformly(grid) for grid in grids]
    grid = grids[0]
    d = grid.heights.ndim
    # `heights` and `known` are indexed [x, y, z, grid].
    heights = np.stack([_cap_heights(each.heights, ceiling) for each in grids]).T
    known = np.stack([each.heights < _MAX_HEIGHT for each in grids]).T
    box = _choose_bounds(grid, bounds)
    flags = _periodic_flags(periodic, grid.periodic, d)
    file_bounds = None if grid.bounds is None else grid.bounds.copy()
    for axis, wraps in enumerate(flags):
        n = heights.shape[axis]
        if wraps:
            # Keep one period, followed by a copy of its first point.
            count = _count_in_period(grid, np.moveaxis(heights, axis, 0), axis, bounds)
            first = (n - count) // 2  # WHAM pads both ends of the period equally.
            heights, known = (
                close_periodic_axis(np.roll(each, -first, axis), axis, count)
                for each in (heights, known)
            )
            if file_bounds is not None:
                step = (file_bounds[axis, 1] - file_bounds[axis, 0]) / (n - 1)
                file_bounds[axis, 0] += first * step
                period = exact_period(count * step)
                file_bounds[axis, 1] = file_bounds[axis, 0] + np.sign(step) * period
            n -= 2 * first
        # Use the file's coordinates if the user gave no bounds, or gave the edges of the same bins.
        # Otherwise use the user's bounds, with a warning if they change the axis's width.
        if file_bounds is not None and (
            bounds is None or _are_bin_edges(box[axis], file_bounds[axis], wraps, n)
        ):
            box[axis] = file_bounds[axis]
        elif file_bounds is not None and not np.isclose(
            np.ptp(box[axis]), np.ptp(file_bounds[axis]), 1.01 / (n - 1) if n > 20 else 1e-3, 0
        ):
            warn(
                source,
                f"bounds rescales the file's own coordinates on axis {axis + 1}, from "
                f"{_format_interval(file_bounds[axis])} to {_format_interval(box[axis])}. "
                "It does not crop: for that, cut the file",
            )
        if box[axis, 0] > box[axis, 1]:
            heights = np.flip(heights, axis)
            known = np.flip(known, axis)
            box[axis] = box[axis, ::-1]
        if source and np.ptp(box[axis]) / n < _MIN_RELATIVE_SPACING * np.abs(box[axis]).max():
            warn(
                source,
                f"axis {axis + 1} lies too far from 0 for single precision: shift it with bounds",
            )
        if smoothing:
            heights = _smooth_axis(heights, axis, wraps, smoothing)
    limits.check_grid(heights[..., 0].size)
    heights = np.ascontiguousarray(heights.T) + 0.0  # Adding zero turns −0.0 into 0.0.
    heights.flags.writeable = False
    box.flags.writeable = False
    return [
        PreparedGrid(h, box, flags, k, g) for h, k, g in zip(heights, known.T, grids, strict=True)
    ]


def _count_in_period(grid: Grid, rows: np.ndarray, axis: int, bounds: np.ndarray | None) -> int:
    """Return how many distinct grid points make up one period along a periodic axis.

    If the file itself declares the axis periodic, its reader has appended exactly one repeated
    point. Otherwise the count is inferred from `rows`, the heights with that axis first.
    """
    if grid.periodic and grid.periodic[axis]:
        return len(rows) - 1
    ends = None if grid.bounds is None else grid.bounds[axis]
    period = None if bounds is None else float(np.ptp(bounds[axis]))
    return count_in_period(rows, ends, period, may_be_padded=grid.format == "WHAM")


def _are_bin_edges(given: np.ndarray, file_bounds: np.ndarray, wraps: bool, n: int) -> bool:
    """Return whether the `given` bounds of a periodic axis merely restate the file's coordinates.

    That is so if the file lists the centres of n bins and the user gave the bins' outer edges,
    which lie half a step lower. For 36 bins, [0, 360] restates the file's period [5, 365]. The
    result is false unless the axis `wraps`.
    """
    half_a_step = (file_bounds[1] - file_bounds[0]) / n / 2
    return wraps and np.allclose(given + half_a_step, file_bounds, 0, abs(half_a_step) / 10)


def _looks_like_time_series(heights: np.ndarray) -> bool:
    """Return whether one-dimensional heights are so long and rough that they may be a time series.

    In a file without headings, only roughness distinguishes a time series from a profile.
    """
    is_long = heights.ndim == 1 and len(heights) >= _SERIES_LENGTH
    return is_long and bool(np.median(np.abs(np.diff(heights))) > _SERIES_ROUGHNESS * heights.std())


def describe_layout(survey: PreparedGrid, shape: tuple[int, ...]) -> list[str]:
    """Return phrases for the log that describe a file's format, columns, size, bounds and periods.

    `shape` is the shape of the grid as it was read, before any periodic point was repeated.
    """
    grid = survey.grid
    d = len(survey.periodic)
    labels = [label or "unnamed" for label in grid.labels] if any(grid.labels) else []
    columns = ", ".join(map(str, grid.columns)) + f" ({', '.join(labels)})" * bool(labels)
    periods = (
        format_number(np.ptp(ends), 6) if wraps else "none"
        for ends, wraps in zip(survey.bounds, survey.periodic, strict=True)
    )
    return [
        grid.format,
        f"columns {columns.strip()}" if grid.columns else ", ".join(labels),
        f"{' × '.join(map(str, shape[::-1]))} points",
        f"bounds {' × '.join(map(_format_interval, survey.bounds))}",
        f"period{'s' * (d > 1)} {', '.join(periods)}" if any(survey.periodic) else "not periodic",
    ]


def _describe_heights(survey: PreparedGrid) -> list[str]:
    """Return phrases for the log that describe a file's layout, height range and masked cells.

    A cell counts as masked if its height is infinite, which means that it was never measured.
    """
    grid = survey.grid
    d = len(survey.periodic)
    # Leave out the repeated point that ends a periodic axis. The reader may have added it.
    copies = (grid.periodic or (False,) * d)[::-1]
    heights = grid.heights[tuple(slice(-1 if is_copy else None) for is_copy in copies)]
    measured = heights[heights < _MAX_HEIGHT]
    return [
        *describe_layout(survey, heights.shape),
        f"heights {format_number(measured.min(), 4)} to {format_number(measured.max(), 4)}",
        f"{heights.size - measured.size:,} masked",
    ]


def _format_interval(ends: np.ndarray) -> str:
    return f"[{format_number(ends[0], 7)}, {format_number(ends[1], 7)}]"


def checked_markers(missing: Any) -> np.ndarray:
    """Validate the `missing` argument, and return its numbers as a flat array."""
    try:
        return as_array([] if missing is None else missing).ravel()
    except ValueError:
        raise ValueError("missing must be a number, nan, or a list of those") from None


def _cap_heights(heights: np.ndarray, ceiling: float | None) -> np.ndarray:
    """Validate a grid of heights, and cap it at `ceiling` or else at its highest finite value.

    Infinite heights stand for cells that were never measured, and so become the cap. NaN and −inf
    raise a ValueError, as does a `ceiling` at or below the lowest height.
    """
    if not 1 <= heights.ndim <= 3 or min(heights.shape) < 2:
        raise ValueError(
            f"heights must have 1 to 3 axes of at least 2 points, but have shape {heights.shape}"
        )
    limits.check_grid(heights.size)
    invalid = np.argwhere(~(heights > -_MAX_HEIGHT))  # Written as a negation to catch NaN too.
    if len(invalid):
        index = invalid[0]
        raise ValueError(
            f"heights{index.tolist()} is {heights[tuple(index)]}: give a number, or inf for a "
            "place that was never reached"
        )
    known = heights[heights < _MAX_HEIGHT]
    if not known.size:
        raise ValueError("every height is infinite: give some finite ones")
    if ceiling is None and known.size < heights.size and not np.ptp(known):
        raise ValueError("all finite heights are equal: give ceiling, the height of infinite cells")
    if ceiling is not None and not known.min() < ceiling < _MAX_HEIGHT:
        raise ValueError(
            f"ceiling must lie above the lowest height, {known.min():g}, and below 1e30"
        )
    return np.minimum(heights, known.max() if ceiling is None else ceiling)


def _choose_bounds(grid: Grid, bounds: np.ndarray | None) -> np.ndarray:
    """Return a validated copy of the user's `bounds` (d, 2), or else of the grid's own bounds."""
    box = grid.bounds if bounds is None else bounds
    d = grid.heights.ndim
    example = f"bounds = {[[-1, 1]] * d}"
    if box is None:
        raise ValueError(f"the heights come without coordinates: place them, as in {example}")
    if len(box) != d:
        raise ValueError(
            f"heights of shape {grid.heights.shape} need a pair of bounds for each axis, "
            f"as in {example}"
        )
    if not ((box[:, 0] != box[:, 1]).all() and np.abs(box).max() < _MAX_HEIGHT):
        raise ValueError(
            f"bounds must give each axis a width, within ±{_MAX_HEIGHT:g}, as in {example}"
        )
    return box.copy()


def _periodic_flags(given: Any, stated: tuple[bool, ...] | None, d: int) -> tuple[bool, ...]:
    """Return whether each of d axes is periodic, as `given` by the user or `stated` by the file.

    `given` is one flag for all axes or one for each, and takes precedence. If both are None, no
    axis is periodic.
    """
    if given is None:
        return stated or (False,) * d
    flags = given if isinstance(given, list | tuple | np.ndarray) else [given] * d
    if len(flags) != d or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"periodic must be true or false, or {d} of those: one for each axis")
    return tuple(map(bool, flags))


def _smooth_axis(heights: np.ndarray, axis: int, wraps: bool, width: float) -> np.ndarray:
    """Apply a Gaussian filter along one axis. Its standard deviation is `width` grid steps.

    If the axis `wraps`, its last point must be a copy of its first, and is so again in the result.
    A width above 100 or above the number of points raises a ValueError.
    """
    from scipy.ndimage import gaussian_filter1d

    n = heights.shape[axis]
    if width > min(n, 100):
        raise ValueError(f"smoothing counts grid steps, and must be at most {min(n, 100)}")
    width = max(width, 1e-3)  # SciPy divides by the square of the width.
    if not wraps:
        return gaussian_filter1d(heights, width, axis, mode="nearest")
    blurred = gaussian_filter1d(heights.take(range(n - 1), axis), width, axis, mode="wrap")
    return close_periodic_axis(blurred, axis, n - 1)
