"""Grids as the Colvars module writes them for NAMD, LAMMPS and GROMACS, such as a `.pmf`.

    # 2                  the number of variables
    # -180 5 72 1        for each: its lower boundary, the width and count of bins, and if periodic
    # 0.2 0.1 30 0

Each row gives a bin's centre and its value. A PMF is a potential of mean force, or free energy. In
one variable, the adaptive biasing force (ABF) method writes it as a plain table without the header.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, ReadOptions, close_periodic_axis
from apic_gym._io.grids.layouts import table_to_grid

_AXIS = r"#[ \t]*([-+.\de]+)[ \t]+([-+.\de]+)[ \t]+(\d{1,9})[ \t]+([01])[ \t]*(?:\n|\Z)"
SIGNATURE = re.compile(rf"(?im)^[ \t]*#[ \t]*(\d)[ \t]*\n((?:\s*{_AXIS})+)")
_OTHER_GRIDS = {
    **dict.fromkeys(("grad", "zgrad", "gradient", "gradients", "force"), "a gradient or a force"),
    **dict.fromkeys(("count", "zcount", "counts", "histogram"), "a histogram"),
}


def check_name(name: str, grid: Grid) -> Grid:
    """Return `grid`, unless the file's `name` shows that it holds a gradient or a histogram.

    The simulation library Colvars writes both with the same header as a free energy (a potential of
    mean force, PMF), so only the name distinguishes them. Such a name raises ValueError. If the
    name is inconclusive, a 1-D grid with negative values gets a warning.
    """
    # Only a word before a dot or at the end counts, so "force_field_a.dat" does not match "force".
    words = re.findall(r"([a-z]+)[\d_-]*(?:\.|$)", name.lower())
    last = next((word for word in reversed(words) if word in ("pmf", *_OTHER_GRIDS)), "")
    if last in _OTHER_GRIDS:
        raise ValueError(
            f"by its name, it holds {_OTHER_GRIDS[last]} from Colvars, and no energy: give the "
            ".pmf file of that run, or rename this one if it is a PMF"
        )
    if "pmf" not in name.lower() and grid.heights.ndim == 1 and grid.heights.min() < 0:
        return grid.with_warning(
            "it has negative values, which no PMF from Colvars has, so it may be a gradient. "
            "If it is a PMF, end its name in .pmf"
        )
    return grid


def read(text: str, options: ReadOptions) -> Grid:
    """Read a grid that the simulation library Colvars wrote, such as a free energy.

    The header gives each axis's bin width, its number of bins, and whether it is periodic. Each
    periodic axis gets a copy of its first point at its end, so that it spans one whole period.
    """
    headers = SIGNATURE.findall(text)
    if len(headers) > 1:
        raise ValueError(f"it is a history of {len(headers)} grids: keep the last")
    d, axes = int(headers[0][0]), re.findall(f"(?i){_AXIS}", headers[0][1])
    if not d == len(axes) <= 3:
        raise ValueError(f"it has {d} variables and {len(axes)} axes, not 1 to 3 of each")
    table = cells.read(text)._replace(headings=[])
    if table.numbers.shape[1] != d + 1 and not options.columns:
        raise ValueError(
            f"it has {table.numbers.shape[1]} columns for {d} variables, so it may be a gradient: "
            "give the .pmf file, or choose with columns"
        )
    grid = table_to_grid(table, options._replace(columns=options.columns or tuple(range(1, d + 2))))
    heights, ticks = grid.heights, list(grid.ticks)
    if len(ticks) != d:  # The user chose other columns, which the header does not describe.
        return grid._replace(format="Colvars")
    for i, (_, width, count, periodic_flag) in enumerate(axes):
        if len(ticks[i]) != int(count):
            raise ValueError(
                f"axis {i + 1} has {len(ticks[i])} of its {count} bins: it is cut short"
            )
        if periodic_flag == "1":
            heights = close_periodic_axis(heights, -1 - i, int(count))
            ticks[i] = ticks[i][0] + float(width) * np.arange(int(count) + 1)
    periodic = tuple(periodic_flag == "1" for *_, periodic_flag in axes)
    return grid._replace(heights=heights, ticks=tuple(ticks), periodic=periodic, format="Colvars")
