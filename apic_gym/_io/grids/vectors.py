"""Grids of velocities: a table with d columns of coordinates and d of components, or an array."""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, Wishes, name_and_unit
from apic_gym._io.grids.layouts import arrange

_COMPONENTS = ("u", "v", "w"), ("vx", "vy", "vz"), ("ux", "uy", "uz")


def read(text: str) -> list[Grid]:
    """A grid for each component. Headings may put the columns in any order."""
    table = cells.read(text)
    columns = _named_columns(table.headings) or list(range(1, table.numbers.shape[1] + 1))
    d, odd = divmod(len(columns), 2)
    if odd or d > 3:
        raise ValueError(
            f"it has {len(columns)} columns: give the coordinates and then the "
            "velocity's components, or head the columns x, y, u, v"
        )
    grids = (arrange(table, Wishes(d, (*columns[:d], column))) for column in columns[d:])
    return [grid._replace(format="table") for grid in grids]


def from_array(velocities: np.ndarray) -> list[Grid]:
    """A grid for each component."""
    if not 2 <= velocities.ndim <= 4 or len(velocities) != velocities.ndim - 1:
        raise ValueError(
            "velocities must hold a grid for each axis, as in shape (2, ny, nx), "
            f"but have shape {velocities.shape}"
        )
    return [Grid(component) for component in velocities]


def _named_columns(headings: list[str]) -> list[int]:
    names = [re.sub(r"[\W_]", "", name_and_unit(heading)[0].lower()) for heading in headings]
    axes = [axis for axis in "xyz" if axis in names]
    for components in _COMPONENTS:
        wanted = [*"xyz"[: len(axes)], *components[: len(axes)]]
        if axes and all(names.count(name) == 1 for name in wanted):
            return [names.index(name) + 1 for name in wanted]
    return []
