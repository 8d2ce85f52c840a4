"""Reading ESRI's ASCII grids, a common format for terrain. The first row is the northernmost."""

import re

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.numbers import parse_all_numbers

SIGNATURE = re.compile(r"(?i)\A\s*n(?:cols|rows)[ \t]+\d")
_ENTRY = re.compile(
    r"(?i)\s*(n(?:cols|rows)|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)"
)
_DEFAULT_NODATA = -9999.0  # The marker for cells without data, if the header gives none.


def read(text: str, options: ReadOptions) -> Grid:
    """Read an ESRI ASCII grid, whose rows may span several lines.

    The coordinates are those of the cells' centres. Cells without data become infinite.
    """
    header, end = {}, 0
    while found := _ENTRY.match(text, end):
        header[found[1].lower()] = float(parse_all_numbers(found[2])[0])
        end = found.end()

    def entry(*keys: str) -> float:
        value = next((header[key] for key in keys if key in header), np.nan)
        if not np.isfinite(value):
            raise ValueError(f"its header lacks {keys[0]}: write it again as an ESRI ASCII grid")
        return value

    shape = int(entry("nrows")), int(entry("ncols"))
    limits.check_grid(shape[0] * shape[1])
    values = parse_all_numbers(text[end:])
    if len(values) != shape[0] * shape[1] or min(shape) < 1:
        raise ValueError(
            f"it has {len(values):,} values for {shape[0]} × {shape[1]} cells: is it whole?"
        )
    bounds = []
    for axis, count in zip("xy", shape[::-1], strict=True):
        step = entry("cellsize", f"d{axis}")
        is_corner = f"{axis}llcorner" in header  # The first centre is then half a cell further in.
        first = entry(f"{axis}llcorner", f"{axis}llcenter") + step / 2 * is_corner
        bounds.append([first, first + step * (count - 1)])
    # The header and the cells may print the marker with different numbers of digits.
    is_missing = np.isclose(
        values, header.get("nodata_value", _DEFAULT_NODATA), 1e-6, 0, equal_nan=True
    )
    heights = np.where(is_missing, np.inf, values).reshape(shape)[::-1]
    return Grid(heights, np.array(bounds), format="ESRI ASCII grid")
