"""The free energy as Alan Grossfield's `wham` and `wham-2d` write it.

    #Coor   Free   +/-   Prob   +/-
    #X      Y      Free  Pro

WHAM is the weighted histogram analysis method. A bin that was never sampled holds inf, nan or
9999999. The free energies of the umbrella windows follow the table as comments, and are ignored.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.layouts import table_to_grid

SIGNATURE = re.compile(r"(?im)\A\s*#\s*(coor|x\s+y)\s+free\s+(?:\+/-\s+)?prob?\b")


def read(text: str, options: ReadOptions) -> Grid:
    """Read WHAM's free energy, the column after the coordinates. NaN becomes infinite."""
    found = SIGNATURE.search(text)
    assert found
    columns = options.columns or ((1, 2) if found[1].lower() == "coor" else (1, 2, 3))
    grid = table_to_grid(cells.read(text), options._replace(columns=columns))
    return grid._replace(
        heights=np.where(np.isnan(grid.heights), np.inf, grid.heights), format="WHAM", gap=""
    )
