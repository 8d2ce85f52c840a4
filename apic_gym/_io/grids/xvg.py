"""Reading the `.xvg` files that GROMACS writes for the plotting program Grace.

Lines that begin with `@` give the labels, and lines that begin with `&` separate sets of data.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import TIME_SERIES_MESSAGE, Grid, ReadOptions, is_time
from apic_gym._io.grids.layouts import table_to_grid
from apic_gym._io.grids.zeros import find_placeholder_zeros

SIGNATURE = re.compile(r"(?im)^[ \t]*@[ \t]*(?:title|[xy]axis|type)\b")
_GREEK = str.maketrans("abcdfghlmpqrstxyzDF", "αβχδφγηλμπθρστξψζΔΦ")  # Grace's symbol font.


def read(text: str, options: ReadOptions) -> Grid:
    """Read a grid from the first set of data in a GROMACS .xvg file.

    The axis labels and the columns' legends come from the lines that begin with `@`. Further sets
    of data follow a line with `&`, and are ignored. If the x axis is the time, ValueError is raised
    unless the user chose the columns.
    """
    x_label, y_label = (_find_label(text, rf"{axis}axis\s+label") for axis in "xy")
    if is_time(x_label) and not options.columns:
        raise ValueError(f"its x axis is the time, so {TIME_SERIES_MESSAGE}")
    table = cells.read(re.split(r"(?m)^[ \t]*&", text, maxsplit=1)[0])
    legends = (
        _find_label(text, rf"s{i}\s+legend") for i in range(min(table.numbers.shape[1], 100) - 1)
    )
    headings = [x_label, *legends]
    is_complete = len(headings) == table.numbers.shape[1]
    table = table._replace(headings=headings if is_complete else [], has_header_row=False)
    if _is_awh(text, table.headings):
        return _read_awh(table, options, y_label)
    grid = table_to_grid(table, options._replace(dimensions=options.dimensions or 1))
    labels = (x_label, y_label) if grid.heights.ndim == 1 else ()
    return grid._replace(format="GROMACS xvg", labels=labels, title=_find_label(text, "title"))


def _is_awh(text: str, headings: list[str]) -> bool:
    """Return whether the title and the legends identify the output of `gmx awh`."""
    words = " ".join([_find_label(text, "title"), *headings]).lower()
    return "PMF" in headings[1:] and ("awh" in words or "coord bias" in words)


def _read_awh(table: cells.Table, options: ReadOptions, unit: str) -> Grid:
    """Read the free energy (PMF) from the output of `gmx awh`, and set unsampled points to inf.

    Outside its target region, `gmx awh` writes 0 for both the PMF and the bias. The PMF is also 0
    at its minimum, but the bias is highest there, so the two cases can be told apart. If the file
    has no column for the bias, the unsampled zeros are recognised by the jump in the PMF around
    them.
    """
    pmf, numbers = table.headings.index("PMF"), table.numbers.copy()
    if has_bias := "Coord bias" in table.headings:
        is_outside = ~numbers[:, [pmf, table.headings.index("Coord bias")]].any(1)
        numbers[is_outside, pmf:] = np.inf
    *axes, height = options.columns or (pmf + 1,)
    grid = table_to_grid(
        table._replace(numbers=numbers), ReadOptions(columns=(*(axes or range(1, pmf + 1)), height))
    )
    if not has_bias and grid.columns[-1] == pmf + 1:
        grid = grid._replace(
            heights=np.where(find_placeholder_zeros(grid.heights), np.inf, grid.heights)
        )
    labels = *[""] * grid.heights.ndim, f"{grid.labels[-1]} {unit}"
    return grid._replace(format="GROMACS awh", labels=labels)


def strip_grace_escapes(label: str) -> str:
    """Remove Grace's escapes for fonts and subscripts from a label, and convert Greek letters."""
    label = re.sub(r"\\x(.*?)(?=\\|$)", lambda found: found[1].translate(_GREEK), label[:200])
    return re.sub(r"\\f\{.*?\}|\\.", "", label).strip()


def _find_label(text: str, key: str) -> str:
    """Return the quoted text of the `@` line that matches the pattern `key`, or "" if none does."""
    found = re.search(rf'(?im)^[ \t]*@[ \t]*{key}\s+"(.*)"', text[:100_000])
    return strip_grace_escapes(found[1]) if found else ""
