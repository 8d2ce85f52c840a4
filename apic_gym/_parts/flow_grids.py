"""Read measured velocities, and turn them into complete, even grids for spline interpolation."""

import contextlib
from typing import Any

import numpy as np

from apic_gym._core import checks
from apic_gym._io.grids import read_vectors
from apic_gym._io.grids.grid import Grid
from apic_gym._io.grids.vectors import from_array
from apic_gym._io.grids.zeros import find_placeholder_zeros
from apic_gym._io.messages import error_context, format_number, report_reading, short_repr, warn
from apic_gym._parts import height_grids, markers
from apic_gym._parts.gaps import fill_gaps

# Each value of the `fill` argument, and how the log of a reading describes it.
_FILLS = {"interpolate": "interpolated", "zero": "set to 0"}


def load_flow_grids(
    source: Any, bounds: Any, periodic: Any, columns: Any, missing: Any, fill: Any, sheet: Any
) -> list[height_grids.PreparedGrid]:
    """Load a velocity field from an array or a file, and return one grid for each component.

    The arguments are those of `MeasuredFlow`, with `source` for its `velocities`. A vector is
    missing if it is not finite, is flagged as invalid, or holds one of the numbers in `missing`.
    Such vectors are replaced as `fill` says: "interpolate", "zero", or None to interpolate with a
    warning. If all are missing, a ValueError is raised. For a file, a summary of what was read is
    logged.
    """
    box = None if bounds is None else height_grids.checked_bounds(bounds)
    method = _checked_fill(fill)
    missing_values = _checked_markers(missing)
    path, options = height_grids.path_and_options(source, box, columns, sheet)
    name = path.name if path else ""
    with error_context(path) if path else contextlib.nullcontext():
        grids = read_vectors(path, options) if path else from_array(height_grids.as_array(source))
        velocities = np.stack([grid.heights for grid in grids])
        is_missing = markers.find_missing_vectors(velocities, missing_values, name)
        if is_missing.all():
            raise ValueError("every vector is missing or flagged as invalid: give some valid ones")
        checks.single_precision("velocities", np.where(is_missing, 0, velocities))
        filled = [_fill_missing(grid, is_missing, method) for grid in grids]
        components = height_grids.prepare_grids(filled, box, periodic, source=name)
    count = int(is_missing.sum())
    if count and fill is None:
        warn(
            name,
            f"{count:,} of {is_missing.size:,} vectors are missing or flagged as invalid, and are "
            'interpolated. Give fill = "interpolate" to confirm that, or fill = "zero" if the '
            "fluid is at rest there, as inside an obstacle",
        )
    if path:
        all_speeds = np.linalg.norm(np.where(is_missing, np.inf, velocities), axis=0)
        if fill is None and (zeros := find_placeholder_zeros(all_speeds).sum()):
            warn(
                name,
                f"{zeros:,} vectors are exactly 0 beside fast ones. If they were not measured, "
                'give missing = 0. If the fluid is at rest there, give fill = "zero"',
            )
        speeds = all_speeds[~is_missing]
        facts = [
            *height_grids.describe_layout(components[0], is_missing.shape),
            f"speeds {format_number(speeds.min(), 4)} to {format_number(speeds.max(), 4)}",
            f"{count:,} missing" + f", {_FILLS[method]}" * bool(count),
        ]
        report_reading(name, facts)
    return components


def _fill_missing(grid: Grid, is_missing: np.ndarray, method: str) -> Grid:
    """Return one component's grid with its missing cells set to zero or interpolated."""
    values = np.where(is_missing, 0.0 if method == "zero" else np.nan, grid.heights)
    has_gaps = np.isnan(values).any()
    return grid._replace(heights=fill_gaps(values, grid.ticks) if has_gaps else values)


def _checked_fill(fill: Any) -> str:
    """Return how to fill missing vectors: "interpolate" (also for None) or "zero" (also 0)."""
    spelling = "interpolate" if fill is None else str(fill).strip().lower()
    method = "zero" if spelling in ("0", "0.0") else spelling
    if method not in _FILLS:
        raise ValueError(f'fill must be "interpolate" or "zero", but is {short_repr(fill)}')
    return method


def _checked_markers(missing: Any) -> np.ndarray:
    """Validate the `missing` argument, and return its numbers as a flat array."""
    if isinstance(missing, str) and missing.lower() in _FILLS:
        raise ValueError(f'missing lists the numbers that mark a gap: give fill = "{missing}"')
    return height_grids.checked_markers(missing)
