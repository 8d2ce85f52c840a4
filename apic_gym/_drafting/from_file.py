"""Read a file that holds a grid of heights, and draft a task file for it."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from apic_gym._parts.height_grids import load_height_grid


def draft_task_file(
    grid_file: Path,
    folder: Path,
    keys: Mapping[str, Any],
    *,
    periodic_axes: Sequence[int] | None,
    temperature: float,
    thermal_energy: float | None,
    energy_unit: str | None,
    diffusion: float | None,
    time_unit: str,
    reporting: contextlib.AbstractContextManager[None],
) -> str:
    """Return a commented TOML task that steers a particle from the deepest basin to the next.

    Args:
        grid_file: the file that holds the heights.
        folder: where the task file will be saved. Its path to `grid_file` starts from this folder.
        keys: options of `MeasuredLandscape` that say how to read the file, such as `columns`.
        periodic_axes: the periodic axes, counted from 1. An empty list stands for all axes, and
            None leaves the choice to the file.
        temperature: in kelvin. It determines kT, unless `thermal_energy` is given.
        thermal_energy: kT in the unit of the heights, or None.
        energy_unit: the unit of the heights. None takes it from the file, or assumes one.
        diffusion: the diffusion coefficient. None chooses one that makes the horizon about 1.
        time_unit: the name of the unit of time, for labels.
        reporting: a context for reporting what was read. The file may be read twice, and only the
            final reading happens in this context.
    """
    # Imported here, because SciPy is slow to import.
    from apic_gym._drafting.draft import Conditions, draft_text

    keys = dict(keys)
    if periodic_axes:
        dimension = len(load_height_grid(grid_file, **keys).periodic)
        keys["periodic"] = _periodic_flags(periodic_axes, dimension)
    elif periodic_axes is not None:
        keys["periodic"] = True
    with reporting:
        grid = load_height_grid(grid_file, **keys, needs_energy=True)
    file = Path(os.path.relpath(grid_file.resolve(), folder.resolve())).as_posix()
    conditions = Conditions(temperature, thermal_energy, energy_unit, diffusion, time_unit)
    return draft_text(grid, {"file": file} | keys, conditions)


def _periodic_flags(axes: Sequence[int], dimension: int) -> list[bool]:
    """Convert the numbers of the periodic axes, counted from 1, to one boolean for each axis."""
    if max(axes) > dimension:
        raise ValueError(f"--periodic names axis {max(axes)}, but the grid has {dimension}")
    return [axis + 1 in axes for axis in range(dimension)]
