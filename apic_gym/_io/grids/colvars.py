"""Grids as the Colvars module writes them for NAMD, LAMMPS and GROMACS, such as a `.pmf`.

    # 2                  the number of variables
    # -180 5 72 1        for each: its lower boundary, the width and count of bins, and if periodic
    # 0.2 0.1 30 0

The rows give the bins' centres and the value. ABF's profile in one variable is a plain table.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, Wishes, with_copy
from apic_gym._io.grids.layouts import arrange

_AXIS = r"#[ \t]*([-+.\de]+)[ \t]+([-+.\de]+)[ \t]+(\d{1,9})[ \t]+([01])[ \t]*(?:\n|\Z)"
MARK = re.compile(rf"(?im)^[ \t]*#[ \t]*(\d)[ \t]*\n((?:\s*{_AXIS})+)")
_OTHER_GRIDS = {
    **dict.fromkeys(("grad", "zgrad", "gradient", "gradients", "force"), "a gradient or a force"),
    **dict.fromkeys(("count", "zcount", "counts", "histogram"), "a histogram"),
}


def check_name(name: str, grid: Grid) -> Grid:
    """Colvars gives gradients and histograms the header of a PMF, so only the file's name tells."""
    # Only a word that ends a part of the name counts, so "force_field_a.dat" is no force.
    words = re.findall(r"([a-z]+)[\d_-]*(?:\.|$)", name.lower())
    last = next((word for word in reversed(words) if word in ("pmf", *_OTHER_GRIDS)), "")
    if last in _OTHER_GRIDS:
        raise ValueError(
            f"by its name, it holds {_OTHER_GRIDS[last]} from Colvars, and no energy: give the "
            ".pmf file of that run, or rename this one if it is a PMF"
        )
    if "pmf" not in name.lower() and grid.heights.ndim == 1 and grid.heights.min() < 0:
        return grid.warning(
            "it has negative values, which no PMF from Colvars has, so it may be a gradient. "
            "If it is a PMF, end its name in .pmf"
        )
    return grid


def read(text: str, wishes: Wishes) -> Grid:
    """The period follows from the header."""
    headers = MARK.findall(text)
    if len(headers) > 1:
        raise ValueError(f"it is a history of {len(headers)} grids: keep the last")
    d, axes = int(headers[0][0]), re.findall(f"(?i){_AXIS}", headers[0][1])
    if not d == len(axes) <= 3:
        raise ValueError(f"it has {d} variables and {len(axes)} axes, not 1 to 3 of each")
    table = cells.read(text)._replace(headings=[])
    if table.numbers.shape[1] != d + 1 and not wishes.columns:
        raise ValueError(
            f"it has {table.numbers.shape[1]} columns for {d} variables, so it may be a gradient: "
            "give the .pmf file, or choose with columns"
        )
    grid = arrange(table, wishes._replace(columns=wishes.columns or tuple(range(1, d + 2))))
    heights, ticks = grid.heights, list(grid.ticks)
    if len(ticks) != d:
        return grid._replace(format="Colvars")
    for i, (_, width, count, wraps) in enumerate(axes):
        if len(ticks[i]) != int(count):
            raise ValueError(
                f"axis {i + 1} has {len(ticks[i])} of its {count} bins: it is cut short"
            )
        if wraps == "1":
            heights = with_copy(heights, -1 - i, int(count))
            ticks[i] = ticks[i][0] + float(width) * np.arange(int(count) + 1)
    periodic = tuple(wraps == "1" for *_, wraps in axes)
    return grid._replace(heights=heights, ticks=tuple(ticks), periodic=periodic, format="Colvars")
