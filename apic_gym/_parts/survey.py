"""From heights as they were measured to a grid that a spline can go through."""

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
from apic_gym._io.grids.grid import Grid, Wishes, with_copy
from apic_gym._io.grids.points import evened
from apic_gym._io.messages import plainly, report_reading, warn, within
from apic_gym._parts.markers import without_markers
from apic_gym._parts.periods import count_in_period, exact_period

_HIGHEST = 1e30  # The envs work in single precision.
_LONG, _ROUGH = 500, 0.25  # So many points and such steps would make a profile of 20 wells or more.
_FINEST = 1e-5  # Of a coordinate: single precision then has some eighty values within a step.


@dataclasses.dataclass(frozen=True)
class GridFile(os.PathLike[str]):
    """A path, and the dimensions that its task expects of the grid."""

    path: Path
    dimensions: int | None

    def __fspath__(self) -> str:
        return str(self.path)


class Survey(NamedTuple):
    """Finite heights on rising axes, where periodic ones end as they begin.

    Attributes:
        is_known: for each height, whether it was measured.
        grid: as it was read.
    """

    heights: np.ndarray
    bounds: np.ndarray
    periodic: tuple[bool, ...]
    is_known: np.ndarray
    grid: Grid


def surveyed(
    source: Any,
    bounds: Any = None,
    periodic: Any = None,
    ceiling: float | None = None,
    smoothing: float = 0.0,
    columns: Any = None,
    missing: Any = None,
    sheet: str | None = None,
    needs_energy: bool = False,
) -> Survey:
    """From an array or a path, with the arguments of `MeasuredLandscape`.

    With `needs_energy`, headings that name another quantity are an error, and not just a warning.
    """
    ceiling = None if ceiling is None else checks.number("ceiling", ceiling)
    smoothing = checks.number("smoothing", smoothing, "non-negative")
    box, markers = None if bounds is None else checked_bounds(bounds), checked_markers(missing)
    path, wishes = path_and_wishes(source, box, columns, sheet)
    wishes = wishes._replace(needs_energy=needs_energy)
    if len(wishes.columns) > 4:
        raise ValueError(
            "columns must be up to three coordinates and then the height, "
            'as in ["x", "G"] or [1, 3]'
        )
    name = path.name if path else ""
    with within(path) if path else contextlib.nullcontext():
        grid = read_grid(path, wishes) if path else Grid(as_array(source))
        grid = without_markers(grid, markers, name)
        (survey,) = tidy([grid], box, periodic, ceiling, smoothing, name)
    if path and not smoothing and _is_like_samples(survey.heights):
        warn(
            name,
            "neighbouring heights are hardly alike. If these are samples in time, make a "
            "landscape of them first. If they are noisy heights, give smoothing",
        )
    if path:
        report_reading(name, _described(survey))
    return survey


def path_and_wishes(
    source: Any, box: np.ndarray | None, columns: Any, sheet: Any
) -> tuple[Path | None, Wishes]:
    """The file that `source` names, if it is no array, and what its reader is told."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if not isinstance(sheet, str | None):
        raise ValueError("sheet must be a name in quotes")
    if path is None and not (columns is None and sheet is None):
        raise ValueError("columns and sheet choose from a file: give one, or leave them out")
    chosen = () if columns is None else columns if isinstance(columns, list | tuple) else [columns]
    # The longest choice is that of a flow in three dimensions, with a column of flags.
    if len(chosen) > 7 or not all(type(choice) in (str, int) for choice in chosen):
        raise ValueError(
            "columns must be up to three coordinates and then the values, by name or by number, "
            'as in ["x", "G"] or [1, 3]'
        )
    dimensions = getattr(source, "dimensions", None) if box is None else len(box)
    return path, Wishes(dimensions, tuple(chosen), sheet, box is not None)


def checked_bounds(bounds: Any) -> np.ndarray:
    """Return bounds as (d, 2). A flat [x₀, x₁, y₀, y₁] will do too."""
    box = checks.array("bounds", bounds, (1, 2))
    if box.size % 2 or box.size > 6 or (box.ndim == 2 and box.shape[1] != 2):
        raise ValueError("bounds must be a pair for each axis, as in [[x0, x1], [y0, y1]]")
    return box.reshape(-1, 2)


def as_array(heights: Any) -> np.ndarray:
    """Return heights as floats. A masked cell counts as one that was never reached."""
    try:
        array = np.ma.asarray(heights) if np.ma.isMaskedArray(heights) else np.asarray(heights)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise ValueError("heights must be a path, or numbers in rows of equal length")
    return np.ma.filled(array.astype(float), np.inf)


def tidy(
    grids: Sequence[Grid],
    bounds: np.ndarray | None,
    periodic: Any,
    ceiling: float | None = None,
    smoothing: float = 0.0,
    source: str = "",
) -> list[Survey]:
    """For grids on the same axes, such as a flow's components.

    Tidying the result again changes nothing, so a stored landscape reads back exactly.
    """
    for caution in grids[0].cautions:
        warn(source, caution)
    grids = [evened(grid) for grid in grids]
    grid, d = grids[0], grids[0].heights.ndim
    # Indexed [x, y, z, grid].
    heights = np.stack([_finite(each.heights, ceiling) for each in grids]).T
    known, box = np.stack([each.heights < _HIGHEST for each in grids]).T, _placed(grid, bounds)
    flags = _flags(periodic, grid.periodic, d)
    own = None if grid.bounds is None else grid.bounds.copy()
    for axis, wraps in enumerate(flags):
        n = heights.shape[axis]
        if wraps:
            count = _count_in_period(grid, np.moveaxis(heights, axis, 0), axis, bounds)
            first = (n - count) // 2  # WHAM pads both ends of the period alike.
            heights, known = (
                with_copy(np.roll(each, -first, axis), axis, count) for each in (heights, known)
            )
            if own is not None:
                step = (own[axis, 1] - own[axis, 0]) / (n - 1)
                own[axis, 0] += first * step
                own[axis, 1] = own[axis, 0] + np.sign(step) * exact_period(count * step)
            n -= 2 * first
        if own is not None and (
            bounds is None or _is_only_the_period(box[axis], own[axis], wraps, n)
        ):
            box[axis] = own[axis]
        elif own is not None and not np.isclose(
            np.ptp(box[axis]), np.ptp(own[axis]), 1.01 / (n - 1) if n > 20 else 1e-3, 0
        ):
            warn(
                source,
                f"bounds rescales the file's own coordinates on axis {axis + 1}, from "
                f"{_span(own[axis])} to {_span(box[axis])}. "
                "It does not crop: for that, cut the file",
            )
        if box[axis, 0] > box[axis, 1]:
            heights, known, box[axis] = (
                np.flip(heights, axis),
                np.flip(known, axis),
                box[axis, ::-1],
            )
        if source and np.ptp(box[axis]) / n < _FINEST * np.abs(box[axis]).max():
            warn(
                source,
                f"axis {axis + 1} lies too far from 0 for single precision: shift it with bounds",
            )
        if smoothing:
            heights = _blurred(heights, axis, wraps, smoothing)
    limits.check_grid(heights[..., 0].size)
    heights = np.ascontiguousarray(heights.T) + 0.0
    heights.flags.writeable = box.flags.writeable = False
    return [Survey(h, box, flags, k, g) for h, k, g in zip(heights, known.T, grids, strict=True)]


def _count_in_period(grid: Grid, rows: np.ndarray, axis: int, bounds: np.ndarray | None) -> int:
    if grid.periodic and grid.periodic[axis]:
        return len(rows) - 1
    ends = None if grid.bounds is None else grid.bounds[axis]
    period = None if bounds is None else float(np.ptp(bounds[axis]))
    return count_in_period(rows, ends, period, may_be_padded=grid.format == "WHAM")


def _is_only_the_period(given: np.ndarray, own: np.ndarray, wraps: bool, n: int) -> bool:
    """Whether bounds are the outer edges of bins whose centres the file gives."""
    half_a_step = (own[1] - own[0]) / n / 2
    return wraps and np.allclose(given + half_a_step, own, 0, abs(half_a_step) / 10)


def _is_like_samples(heights: np.ndarray) -> bool:
    """Without headings, only its roughness tells a long series from a profile."""
    is_long = heights.ndim == 1 and len(heights) >= _LONG
    return is_long and bool(np.median(np.abs(np.diff(heights))) > _ROUGH * heights.std())


def layout(survey: Survey, shape: tuple[int, ...]) -> list[str]:
    """For the report of a reading: the format, the columns and the grid, which had this shape."""
    grid, d = survey.grid, len(survey.periodic)
    labels = [label or "unnamed" for label in grid.labels] if any(grid.labels) else []
    columns = ", ".join(map(str, grid.columns)) + f" ({', '.join(labels)})" * bool(labels)
    periods = (
        plainly(np.ptp(ends), 6) if wraps else "none"
        for ends, wraps in zip(survey.bounds, survey.periodic, strict=True)
    )
    return [
        grid.format,
        f"columns {columns.strip()}" if grid.columns else ", ".join(labels),
        f"{' × '.join(map(str, shape[::-1]))} points",
        f"bounds {' × '.join(map(_span, survey.bounds))}",
        f"period{'s' * (d > 1)} {', '.join(periods)}" if any(survey.periodic) else "not periodic",
    ]


def _described(survey: Survey) -> list[str]:
    grid, d = survey.grid, len(survey.periodic)
    copies = (grid.periodic or (False,) * d)[::-1]  # A reader's, which the file may not have had.
    heights = grid.heights[tuple(slice(-1 if is_copy else None) for is_copy in copies)]
    measured = heights[heights < _HIGHEST]
    return [
        *layout(survey, heights.shape),
        f"heights {plainly(measured.min(), 4)} to {plainly(measured.max(), 4)}",
        f"{heights.size - measured.size:,} masked",
    ]


def _span(ends: np.ndarray) -> str:
    return f"[{plainly(ends[0], 7)}, {plainly(ends[1], 7)}]"


def checked_markers(missing: Any) -> np.ndarray:
    """Return the argument `missing` as a flat array."""
    try:
        return as_array([] if missing is None else missing).ravel()
    except ValueError:
        raise ValueError("missing must be a number, nan, or a list of those") from None


def _finite(heights: np.ndarray, ceiling: float | None) -> np.ndarray:
    if not 1 <= heights.ndim <= 3 or min(heights.shape) < 2:
        raise ValueError(
            f"heights must have 1 to 3 axes of at least 2 points, but have shape {heights.shape}"
        )
    limits.check_grid(heights.size)
    for index in np.argwhere(~(heights > -_HIGHEST))[:1]:
        raise ValueError(
            f"heights{index.tolist()} is {heights[tuple(index)]}: give a number, or inf for a "
            "place that was never reached"
        )
    known = heights[heights < _HIGHEST]
    if not known.size:
        raise ValueError("every height is infinite: give some finite ones")
    if ceiling is None and known.size < heights.size and not np.ptp(known):
        raise ValueError("the finite heights are level: give the infinite cells one with ceiling")
    if ceiling is not None and not known.min() < ceiling < _HIGHEST:
        raise ValueError(
            f"ceiling must lie above the lowest height, {known.min():g}, and below 1e30"
        )
    return np.minimum(heights, known.max() if ceiling is None else ceiling)


def _placed(grid: Grid, bounds: np.ndarray | None) -> np.ndarray:
    box, d = grid.bounds if bounds is None else bounds, grid.heights.ndim
    example = f"bounds = {[[-1, 1]] * d}"
    if box is None:
        raise ValueError(f"the heights come without coordinates: place them, as in {example}")
    if len(box) != d:
        raise ValueError(
            f"heights of shape {grid.heights.shape} need a pair of bounds for each axis, "
            f"as in {example}"
        )
    if not ((box[:, 0] != box[:, 1]).all() and np.abs(box).max() < _HIGHEST):
        raise ValueError(f"bounds must give each axis a width, as in {example}")
    return box.copy()


def _flags(given: Any, stated: tuple[bool, ...] | None, d: int) -> tuple[bool, ...]:
    if given is None:
        return stated or (False,) * d
    flags = given if isinstance(given, list | tuple | np.ndarray) else [given] * d
    if len(flags) != d or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"periodic must be true or false, or {d} of those: one for each axis")
    return tuple(map(bool, flags))


def _blurred(heights: np.ndarray, axis: int, wraps: bool, width: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    n = heights.shape[axis]
    if width > min(n, 100):
        raise ValueError(f"smoothing counts grid steps, and must be at most {min(n, 100)}")
    width = max(width, 1e-3)  # SciPy divides by its square.
    if not wraps:
        return gaussian_filter1d(heights, width, axis, mode="nearest")
    blurred = gaussian_filter1d(heights.take(range(n - 1), axis), width, axis, mode="wrap")
    return with_copy(blurred, axis, n - 1)
