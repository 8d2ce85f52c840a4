"""Reading the XPM images in which GROMACS stores matrices, such as the landscape of `gmx sham`.

Each colour's value is in a comment beside the colour. The first row has the highest y. An axis
lists the centres of its bins, or their edges if it has one more entry than there are bins.
"""

import re

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import TIME_SERIES_MESSAGE, Grid, ReadOptions, is_time
from apic_gym._io.grids.points import from_points
from apic_gym._io.grids.xvg import strip_grace_escapes
from apic_gym._io.numbers import parse_all_numbers, parse_number

SIGNATURE = re.compile(r"(?i)\A\s*/\*\s*XPM\s*\*/")


def replace_nul_bytes(raw: bytes) -> bytes:
    """Replace the NUL bytes in an XPM file, so that it decodes as text. Leave other files alone.

    When a map has many levels, GROMACS uses the NUL byte as the character for one colour.
    """
    return raw.replace(b"\0", b"\1") if b"/* XPM */" in raw[:100].upper() else raw


def read(text: str, options: ReadOptions) -> Grid:
    """Read a matrix that GROMACS stored as an XPM image, which is a text format.

    The file's quoted strings are the sizes, then one for each colour with its value in a comment,
    and then the rows of pixels from the highest y down. The heights are therefore quantised, with
    one level for each colour. The grid has no coordinates unless the file lists them for both axes.
    """
    strings = re.findall(r'(?m)^[ \t]*"([^"\n]*)"(?:[ \t]*/\*[ \t]*"([^"\n]*)")?', text)
    sizes = re.fullmatch(
        r"\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})\s+([12])\s*", strings[0][0] if strings else ""
    )
    if not sizes:
        raise ValueError("it is an XPM file without its sizes: write it again")
    width, height, colours, chars_per_pixel = map(int, sizes.groups())
    limits.check_grid(width * height)
    labels = tuple(_header_value(text, key) for key in ("x-label", "y-label", "legend"))
    if any(map(is_time, labels[:2])):
        raise ValueError(f"one of its axes is the time, so {TIME_SERIES_MESSAGE}")
    values = {key[:chars_per_pixel]: parse_number(value) for key, value in strings[1 : 1 + colours]}
    if None in values.values():
        raise ValueError("its colours stand for no numbers: give a continuous map from GROMACS")
    rows = [row for row, _ in strings[1 + colours :]]
    if (
        len(rows) != height
        or any(len(row) != width * chars_per_pixel for row in rows)
        or not width * height
    ):
        raise ValueError(f"it must have one map of {height} rows of {width}: is it cut short?")
    try:
        heights = np.array(
            [
                [values[row[i : i + chars_per_pixel]] for i in range(0, len(row), chars_per_pixel)]
                for row in rows[::-1]
            ],
            float,
        )
    except KeyError as error:
        raise ValueError(f"the colour {error} has no value: write the file again") from None
    x, y = _bin_centres(text, "x", width), _bin_centres(text, "y", height)
    grid = Grid(heights)
    if x is not None and y is not None:
        points = np.stack([*np.meshgrid(x, y), heights], -1).reshape(-1, 3)
        grid = from_points(points, range(len(points)), "pixel")
    return grid._replace(format="GROMACS xpm", labels=labels, title=_header_value(text, "title"))


def _header_value(text: str, key: str) -> str:
    """Return the value of a header comment such as `/* title: "…" */`, or "" if it is absent."""
    found = re.search(rf'(?i)/\*\s*{key}\s*:\s*"([^"\n]*)"', text)
    return strip_grace_escapes(found[1]) if found else ""


def _bin_centres(text: str, axis: str, count: int) -> np.ndarray | None:
    """Return the centres of the `count` bins along `axis`, or None if the file lists no ticks."""
    listed = " ".join(re.findall(rf"(?i)/\*\s*{axis}-axis:([^*\n]*)\*/", text))
    ticks = parse_all_numbers(listed)
    if len(ticks) not in (0, count, count + 1):
        raise ValueError(f"its {axis} axis has {len(ticks)} ticks for {count} bins: write it again")
    if len(ticks) > count:  # The ticks are the edges of the bins.
        return (ticks[1:] + ticks[:-1]) / 2
    return ticks if len(ticks) else None
