"""Numbers that stand for a cell that was never reached."""

import re
import warnings

import numpy as np

from apic_gym._io.grids.grid import Grid

_ALWAYS = 9999999  # As WHAM writes it.
# A height looks like a marker if it lies this many times the others' range from them all,
_FAR, _FAR_IF_NINES = 100, 3  # or less far if it is all nines.


def without_markers(grid: Grid, markers: np.ndarray, source: str) -> Grid:
    """With infinity in their place. In a file, a height that looks like one draws a warning."""
    heights = grid.heights
    for marker in (*markers, _ALWAYS) if source else markers:
        is_marked = np.isclose(heights, marker, rtol=1e-7, atol=0, equal_nan=True)
        heights = np.where(is_marked, np.inf, heights)
    if grid.gap and not np.all(heights > -np.inf):
        raise ValueError(
            f"{grid.gap}: a height is NaN or -inf: give a number, or inf for a place that was "
            "never reached. If all such cells are that, give missing = nan"
        )
    levels = np.unique(heights[np.isfinite(heights)]) if source else np.empty(0)
    for extreme, others in (
        ((levels[-1], levels[:-1]), (levels[0], levels[1:])) if len(levels) > 3 else ()
    ):
        is_nines = re.fullmatch(r"-?999+(\.9+)?", f"{extreme:.10g}")
        if np.abs(others - extreme).min() > (_FAR_IF_NINES if is_nines else _FAR) * np.ptp(others):
            warnings.warn(
                f"{source}: the height {extreme:.10g} is far from all others. If it marks cells "
                f"that were never reached, give missing = {extreme:.10g}",
                RuntimeWarning,
                stacklevel=2,
            )
    return grid._replace(heights=heights)
