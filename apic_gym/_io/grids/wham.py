"""The free energy as Alan Grossfield's `wham` and `wham-2d` write it.

    #Coor   Free   +/-   Prob   +/-
    #X      Y      Free  Pro

A bin that was never reached is inf, nan or 9999999. The windows' energies follow as remarks.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.grids.layouts import arrange

MARK = re.compile(r"(?im)\A\s*#\s*(coor|x\s+y)\s+free\s+(?:\+/-\s+)?prob?\b")


def read(text: str, wishes: Wishes) -> Grid:
    """The free energy follows the coordinates."""
    found = MARK.search(text)
    assert found
    columns = wishes.columns or ((1, 2) if found[1].lower() == "coor" else (1, 2, 3))
    grid = arrange(cells.read(text), wishes._replace(columns=columns))
    return grid._replace(
        heights=np.where(np.isnan(grid.heights), np.inf, grid.heights), format="WHAM", gap=""
    )
