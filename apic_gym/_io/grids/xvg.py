"""Plots for Grace, as GROMACS writes them: labels after `@`, and sets of rows parted by `&`."""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import SAMPLES, Grid, Wishes, is_time
from apic_gym._io.grids.layouts import arrange
from apic_gym._io.grids.zeros import zeros_behind_cliffs

MARK = re.compile(r"(?im)^[ \t]*@[ \t]*(?:title|[xy]axis|type)\b")
_GREEK = str.maketrans("abcdfghlmpqrstxyzDF", "αβχδφγηλμπθρστξψζΔΦ")  # Grace's symbol font.


def read(text: str, wishes: Wishes) -> Grid:
    """The first set. Any others are replicas of it."""
    across, up = (_label(text, rf"{axis}axis\s+label") for axis in "xy")
    if is_time(across) and not wishes.columns:
        raise ValueError(f"its x axis is the time, so {SAMPLES}")
    table = cells.read(re.split(r"(?m)^[ \t]*&", text, maxsplit=1)[0])
    legends = (_label(text, rf"s{i}\s+legend") for i in range(min(table.numbers.shape[1], 100) - 1))
    headings = [across, *legends]
    table = table._replace(
        headings=headings * (len(headings) == table.numbers.shape[1]), is_headed=False
    )
    if _is_awh(text, table.headings):
        return _awh(table, wishes, up)
    grid = arrange(table, wishes._replace(dimensions=wishes.dimensions or 1))
    labels = (across, up) if grid.heights.ndim == 1 else ()
    return grid._replace(format="GROMACS xvg", labels=labels, title=_label(text, "title"))


def _is_awh(text: str, headings: list[str]) -> bool:
    words = " ".join([_label(text, "title"), *headings]).lower()
    return "PMF" in headings[1:] and ("awh" in words or "coord bias" in words)


def _awh(table: cells.Table, wishes: Wishes, unit: str) -> Grid:
    """The output of `gmx awh`, whose PMF follows the coordinates.

    Outside the target region, it writes 0 for both the PMF and the bias. The PMF's minimum is 0 as
    well, but the bias is highest there. Without the bias, only the shape of the PMF tells.
    """
    pmf, numbers = table.headings.index("PMF"), table.numbers.copy()
    if has_bias := "Coord bias" in table.headings:
        is_outside = ~numbers[:, [pmf, table.headings.index("Coord bias")]].any(1)
        numbers[is_outside, pmf:] = np.inf
    *axes, height = wishes.columns or (pmf + 1,)
    grid = arrange(
        table._replace(numbers=numbers), Wishes(columns=(*(axes or range(1, pmf + 1)), height))
    )
    if not has_bias and grid.columns[-1] == pmf + 1:
        grid = grid._replace(
            heights=np.where(zeros_behind_cliffs(grid.heights), np.inf, grid.heights)
        )
    labels = *[""] * grid.heights.ndim, f"{grid.labels[-1]} {unit}"
    return grid._replace(format="GROMACS awh", labels=labels)


def plain_label(label: str) -> str:
    """Without Grace's escapes for fonts and subscripts."""
    label = re.sub(r"\\x(.*?)(?=\\|$)", lambda found: found[1].translate(_GREEK), label[:200])
    return re.sub(r"\\f\{.*?\}|\\.", "", label).strip()


def _label(text: str, key: str) -> str:
    found = re.search(rf'(?im)^[ \t]*@[ \t]*{key}\s+"(.*)"', text[:100_000])
    return plain_label(found[1]) if found else ""
