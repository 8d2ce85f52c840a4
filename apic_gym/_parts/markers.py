"""Handle missing-value markers: numbers such as 9999 that a data file uses for "not measured"."""

import re

import numpy as np

from apic_gym._io.grids.grid import Grid
from apic_gym._io.grids.zeros import find_placeholder_zeros
from apic_gym._io.messages import warn

_WHAM_MARKER = 9999999  # WHAM writes this for an empty bin. In a file it always counts as a marker.
# A value is a suspected marker if its distance from all other values is this many times their
# range. A smaller distance suffices if its digits are all nines, as in -9999.
_OUTLIER_RATIO = 100
_OUTLIER_RATIO_FOR_NINES = 3
# A grid with fewer distinct heights than this is taken to be drawn by hand, so its abrupt steps are
# intended and cause no warning.
_MIN_MEASURED_LEVELS = 5


def replace_markers(grid: Grid, markers: np.ndarray, source: str) -> Grid:
    """Return the grid with infinity in place of every height that equals one of the `markers`.

    Markers are numbers such as 9999 that stand for "not measured". A NaN or −inf that remains in a
    file's heights raises a ValueError if the reader recorded its place in `grid.gap`.

    `source` is the name of the file, or "" for an array. For a file, also warn of heights that look
    like markers but were not declared: extreme outliers, and patches of zeros with abrupt edges.
    """
    heights = np.where(_is_marked(grid.heights, markers, source), np.inf, grid.heights)
    if grid.gap and not np.all(heights > -np.inf):
        raise ValueError(
            f"{grid.gap}: a height is NaN or -inf: give a number, or inf for a place that was "
            "never reached. If all such cells are that, give missing = nan"
        )
    if source:
        levels = np.unique(heights[np.isfinite(heights)])
        _warn_of_outliers(levels, source, "height", "cells that were never reached")
        is_measured = (
            len(levels) >= _MIN_MEASURED_LEVELS and grid.format != "image" and heights.ndim
        )
        if is_measured and (count := find_placeholder_zeros(heights).sum()):
            warn(
                source,
                f"{count:,} cells are exactly 0 next to much greater heights, and so form the "
                "deepest basin. If they were never reached, write inf in their place, or give "
                "missing = 0",
            )
    return grid._replace(heights=heights)


def find_missing_vectors(velocities: np.ndarray, markers: np.ndarray, source: str) -> np.ndarray:
    """Return a mask of the grid points whose vector in `velocities` (d, …) is missing.

    `markers` are the numbers, such as 9999, that stand for "not measured".

    A vector is missing if any component equals a marker or is not finite. The marker 0 is an
    exception and must be in all components, because a flow along one axis has true zeros in the
    others. If `source` names a file, also warn of outliers that look like undeclared markers.
    """
    is_marked = _is_marked(velocities, markers[markers != 0], source) | ~np.isfinite(velocities)
    is_missing = is_marked.any(0) | ((velocities == 0).all(0) & (0 in markers))
    if source:
        levels = np.unique(velocities[:, ~is_missing])
        _warn_of_outliers(levels, source, "velocity", "missing vectors")
    return is_missing


def _is_marked(values: np.ndarray, markers: np.ndarray, source: str) -> np.ndarray:
    """Return a mask of the values that equal a marker, to within single precision.

    If `source` names a file, WHAM's value for an empty bin, 9999999, counts as a marker too.
    """
    is_marked = np.zeros(values.shape, bool)
    for marker in (*markers, _WHAM_MARKER) if source else markers:
        is_marked |= np.isclose(values, marker, rtol=1e-7, atol=0, equal_nan=True)
    return is_marked


def _warn_of_outliers(levels: np.ndarray, source: str, quantity: str, meaning: str) -> None:
    """Warn if the highest or the lowest value is so far from the rest that it may be a marker.

    A marker is a number such as 9999 that stands for "not measured". `levels` holds the distinct
    values in rising order, and three or fewer give no warning. `source` is the file's name.
    `quantity` and `meaning` are words for the message, such as "velocity" and "missing vectors".
    """
    if len(levels) <= 3:
        return
    for extreme, others in (levels[-1], levels[:-1]), (levels[0], levels[1:]):
        is_nines = re.fullmatch(r"-?999+(\.9+)?", f"{extreme:.10g}")
        ratio = _OUTLIER_RATIO_FOR_NINES if is_nines else _OUTLIER_RATIO
        if np.abs(others - extreme).min() > ratio * np.ptp(others):
            warn(
                source,
                f"the {quantity} {extreme:.10g} is far from all others. If it marks {meaning}, "
                f"give missing = {extreme:.10g}",
            )
