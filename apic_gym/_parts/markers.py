"""Numbers that stand for a cell that was never reached."""

import re

import numpy as np

from apic_gym._io.grids.grid import Grid
from apic_gym._io.grids.zeros import zeros_behind_cliffs
from apic_gym._io.messages import warn

_ALWAYS = 9999999  # As WHAM writes it.
# A value looks like a marker if it lies this many times the others' range from them all,
_FAR, _FAR_IF_NINES = 100, 3  # or less far if it is all nines.
_MANY_LEVELS = 5  # A grid with fewer different heights is a drawing, whose cliffs are meant.


def without_markers(grid: Grid, markers: np.ndarray, source: str) -> Grid:
    """With infinity in their place. In a file, a height that looks like one draws a warning."""
    heights = np.where(_is_marked(grid.heights, markers, source), np.inf, grid.heights)
    if grid.gap and not np.all(heights > -np.inf):
        raise ValueError(
            f"{grid.gap}: a height is NaN or -inf: give a number, or inf for a place that was "
            "never reached. If all such cells are that, give missing = nan"
        )
    if source:
        levels = np.unique(heights[np.isfinite(heights)])
        _warn_of_outliers(levels, source, "height", "cells that were never reached")
        is_measured = len(levels) >= _MANY_LEVELS and grid.format != "image" and heights.ndim
        if is_measured and (count := zeros_behind_cliffs(heights).sum()):
            warn(
                source,
                f"{count:,} cells are exactly 0 behind a cliff, and so form the deepest basin. If "
                "they were never reached, write inf in their place, or give missing = 0",
            )
    return grid._replace(heights=heights)


def missing_vectors(velocities: np.ndarray, markers: np.ndarray, source: str) -> np.ndarray:
    """Where one of the components (d, …) is a marker or is not finite.

    A flow along an axis has components that are truly zero. So the marker 0 must be in all of them.
    """
    is_marked = _is_marked(velocities, markers[markers != 0], source) | ~np.isfinite(velocities)
    is_missing = is_marked.any(0) | ((velocities == 0).all(0) & (0 in markers))
    if source:
        levels = np.unique(velocities[:, ~is_missing])
        _warn_of_outliers(levels, source, "velocity", "missing vectors")
    return is_missing


def _is_marked(values: np.ndarray, markers: np.ndarray, source: str) -> np.ndarray:
    is_marked = np.zeros(values.shape, bool)
    for marker in (*markers, _ALWAYS) if source else markers:
        is_marked |= np.isclose(values, marker, rtol=1e-7, atol=0, equal_nan=True)
    return is_marked


def _warn_of_outliers(levels: np.ndarray, source: str, quantity: str, meaning: str) -> None:
    for extreme, others in (
        ((levels[-1], levels[:-1]), (levels[0], levels[1:])) if len(levels) > 3 else ()
    ):
        is_nines = re.fullmatch(r"-?999+(\.9+)?", f"{extreme:.10g}")
        if np.abs(others - extreme).min() > (_FAR_IF_NINES if is_nines else _FAR) * np.ptp(others):
            warn(
                source,
                f"the {quantity} {extreme:.10g} is far from all others. If it marks {meaning}, "
                f"give missing = {extreme:.10g}",
            )
