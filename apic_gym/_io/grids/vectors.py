"""Tables of velocities: d columns of coordinates, and d of components."""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, from_points

_COMPONENTS = ("u", "v", "w"), ("vx", "vy", "vz"), ("ux", "uy", "uz")


def read(text: str) -> Grid:
    """The heights of the result hold a grid for each component. Headings may reorder columns."""
    table = cells.read_columns(text, _named_columns) or cells.read(text)
    d, odd = divmod(table.numbers.shape[1], 2)
    if odd or d > 3:
        raise ValueError(
            f"it has {table.numbers.shape[1]} columns: give the coordinates and then the "
            "velocity's components, or head the columns x, y, u, v"
        )
    for i in np.flatnonzero(~np.isfinite(table.numbers).all(1))[:1]:
        raise ValueError(f"line {table.lines[i]}: a value is NaN or infinite: fill the gap")
    grids = [from_points(table.numbers[:, [*range(d), d + i]], table.lines) for i in range(d)]
    return grids[0]._replace(heights=np.stack([grid.heights for grid in grids]))


def _named_columns(headings: list[str]) -> list[int]:
    names = [re.sub(r"[(\[].*|[\W_]", "", heading.lower()) for heading in headings]
    axes = [axis for axis in "xyz" if axis in names]
    for components in _COMPONENTS:
        wanted = [*"xyz"[: len(axes)], *components[: len(axes)]]
        if axes and all(names.count(name) == 1 for name in wanted):
            return [names.index(name) for name in wanted]
    return []
