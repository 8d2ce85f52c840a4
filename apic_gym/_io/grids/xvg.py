"""Plots for Grace, as GROMACS writes them: labels after `@`, and sets of rows parted by `&`."""

import re

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import SAMPLES, Grid, Wishes, is_time
from apic_gym._io.grids.layouts import arrange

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
    grid = arrange(table, wishes._replace(dimensions=wishes.dimensions or 1))
    labels = (across, up) if grid.heights.ndim == 1 else ()
    return grid._replace(format="GROMACS xvg", labels=labels)


def plain_label(label: str) -> str:
    """Without Grace's escapes for fonts and subscripts."""
    label = re.sub(r"\\x(.*?)(?=\\|$)", lambda found: found[1].translate(_GREEK), label[:200])
    return re.sub(r"\\f\{.*?\}|\\.", "", label).strip()


def _label(text: str, key: str) -> str:
    found = re.search(rf'(?im)^[ \t]*@[ \t]*{key}\s+"(.*)"', text[:100_000])
    return plain_label(found[1]) if found else ""
