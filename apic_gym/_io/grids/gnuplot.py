"""Scripts for gnuplot with the data inside, such as the `.gnu` files of cpptraj.

    set xlabel "phi"
    splot "-" with pm3d title "map"
    -180.000 -180.000 1.0000
    end

gnuplot colours a cell by one of its corners. So unless cpptraj is given `usemap`, it adds a row and
a column of zeros for the far corners. The reader removes this padding.
"""

import re

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import TIME_SERIES_MESSAGE, Grid, ReadOptions, is_time
from apic_gym._io.grids.layouts import table_to_grid
from apic_gym._io.grids.rows import blank_out

SIGNATURE = re.compile(r"""(?im)^[ \t]*(s?)plot[ \t]+["']-["'](.*)""")
_END = re.compile(r"(?im)^[ \t]*e(?:nd)?[ \t]*$")


def read(text: str, options: ReadOptions) -> Grid:
    """Read the data between a gnuplot script's plot command and `end`. No command is run.

    `plot` gives a 1-D grid, and `splot` a 2-D grid. The program cpptraj pads a 2-D grid with a last
    row and column of zeros, and this padding is removed.
    """
    command = SIGNATURE.search(text)
    assert command
    script, (data, *rest) = text[: command.end()], _END.split(text[command.end() :])
    if len(rest) > 1:
        raise ValueError(f"it is a gnuplot script with {len(rest)} sets of data: keep one")
    d = 2 if command[1] else 1
    labels = tuple(
        _axis_label(script, axis) for axis in (("x", "y", "(?:z|cb)") if d == 2 else "xy")
    )
    if any(map(is_time, labels[:-1])) and not options.columns:
        raise ValueError(f"one of its axes is the time, so {TIME_SERIES_MESSAGE}")
    plot_options = re.sub(r"""".*?"|'.*?'""", "", command[2])
    if (
        re.search(r"\bmatrix\b|\bu(sing)?\s+(?!1:2(:3)?(\s|$))", plot_options)
        and not options.columns
    ):
        raise ValueError("its plot command rearranges the data: say how with columns")
    table = cells.read(blank_out(script) + data)
    grid = table_to_grid(table, options._replace(columns=options.columns or tuple(range(1, d + 2))))
    # cpptraj prints the added zeros without decimals, unlike its data.
    may_be_padded = "corners2color" in script or re.search(r"\.\d+ 0\s*\Z", data[-200:])
    heights = grid.heights
    if may_be_padded and len(grid.ticks) == 2 and not (heights[-1].any() or heights[:, -1].any()):
        grid = grid._replace(heights=heights[:-1, :-1], ticks=tuple(t[:-1] for t in grid.ticks))
    return grid._replace(format="gnuplot", labels=labels if len(grid.ticks) == d else ())


def _axis_label(script: str, axis: str) -> str:
    """Return the label that the script sets for `axis`, or "" if it sets none."""
    found = re.search(rf"""(?im)^[ \t]*set[ \t]+{axis}label[ \t]+["']([^"'\n]*)""", script)
    return found[1] if found else ""
