"""From heights as they were measured to a grid that a spline can go through."""

from collections.abc import Collection
from typing import Any

import numpy as np

from apic_gym._core import checks
from apic_gym._io import limits
from apic_gym._io.grids import Grid

_HIGHEST = 1e30  # The envs work in single precision.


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
    grid: Grid,
    bounds: np.ndarray | None,
    periodic: Any,
    ceiling: float | None,
    smoothing: float,
    open_axes: Collection[int] = (),
) -> tuple[np.ndarray, np.ndarray, tuple[bool, ...]]:
    """Finite heights on rising axes, where periodic ones end as they begin; bounds; and flags.

    Tidying the result again changes nothing, so a stored landscape reads back exactly.
    """
    heights, box = _finite(grid.heights, ceiling), _placed(grid, bounds)
    flags = _flags(periodic, grid.periodic, heights.ndim)
    heights = heights.T
    for axis, wraps in enumerate(flags):
        n = heights.shape[axis]
        if wraps:
            closed = _is_closed(heights, axis) and axis not in open_axes
            heights = heights.take([*range(n - 1 if closed else n), 0], axis)
            if bounds is None and not closed:
                box[axis, 1] += (box[axis, 1] - box[axis, 0]) / (n - 1)
        if box[axis, 0] > box[axis, 1]:
            heights, box[axis] = np.flip(heights, axis), box[axis, ::-1]
        if smoothing:
            heights = _blurred(heights, axis, wraps, smoothing)
    limits.check_grid(heights.size)
    heights = np.ascontiguousarray(heights.T) + 0.0
    heights.flags.writeable = box.flags.writeable = False
    return heights, box, flags


def tidy_together(
    grids: list[Grid], bounds: np.ndarray | None, periodic: Any
) -> list[tuple[np.ndarray, np.ndarray, tuple[bool, ...]]]:
    """`tidy` for a vector's components. An axis repeats its first point only if all of them do."""
    axes = range(grids[0].heights.ndim)
    open_axes = [a for a in axes if not all(_is_closed(grid.heights.T, a) for grid in grids)]
    return [tidy(grid, bounds, periodic, None, 0.0, open_axes) for grid in grids]


def _is_closed(heights: np.ndarray, axis: int) -> bool:
    seam = np.abs(heights.take(0, axis) - heights.take(-1, axis)).max()
    return bool(seam <= 1e-6 * np.ptp(heights))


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
    return blurred.take([*range(n - 1), 0], axis)
