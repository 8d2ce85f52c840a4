"""Matrices as GROMACS draws them, such as the landscape from `gmx sham`.

Each colour's value stands in a remark beside it. The first row is the highest y. An axis lists its
bins' centres, or their edges if it has one more.
"""

import re

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import SAMPLES, Grid, Wishes, is_time
from apic_gym._io.grids.points import from_points
from apic_gym._io.grids.xvg import plain_label
from apic_gym._io.numbers import number, stream

MARK = re.compile(r"(?i)\A\s*/\*\s*XPM\s*\*/")


def without_nul(raw: bytes) -> bytes:
    """With many levels, GROMACS names a colour by the NUL byte. Give that colour another letter."""
    return raw.replace(b"\0", b"\1") if b"/* XPM */" in raw[:100].upper() else raw


def read(text: str, wishes: Wishes) -> Grid:
    """Its heights take only as many values as it has colours."""
    strings = re.findall(r'(?m)^[ \t]*"([^"\n]*)"(?:[ \t]*/\*[ \t]*"([^"\n]*)")?', text)
    sizes = re.fullmatch(
        r"\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})\s+([12])\s*", strings[0][0] if strings else ""
    )
    if not sizes:
        raise ValueError("it is an XPM file without its sizes: write it again")
    width, height, colours, letters = map(int, sizes.groups())
    limits.check_grid(width * height)
    labels = tuple(_remark(text, key) for key in ("x-label", "y-label", "legend"))
    if any(map(is_time, labels[:2])):
        raise ValueError(f"one of its axes is the time, so {SAMPLES}")
    values = {key[:letters]: number(value) for key, value in strings[1 : 1 + colours]}
    if None in values.values():
        raise ValueError("its colours stand for no numbers: give a continuous map from GROMACS")
    rows = [row for row, _ in strings[1 + colours :]]
    if (
        len(rows) != height
        or any(len(row) != width * letters for row in rows)
        or not width * height
    ):
        raise ValueError(f"it must have one map of {height} rows of {width}: is it cut short?")
    try:
        heights = np.array(
            [
                [values[row[i : i + letters]] for i in range(0, len(row), letters)]
                for row in rows[::-1]
            ],
            float,
        )
    except KeyError as error:
        raise ValueError(f"the colour {error} has no value: write the file again") from None
    x, y = _centres(text, "x", width), _centres(text, "y", height)
    grid = Grid(heights)
    if x is not None and y is not None:
        points = np.stack([*np.meshgrid(x, y), heights], -1).reshape(-1, 3)
        grid = from_points(points, range(len(points)), "pixel")
    return grid._replace(format="GROMACS xpm", labels=labels, title=_remark(text, "title"))


def _remark(text: str, key: str) -> str:
    found = re.search(rf'(?i)/\*\s*{key}\s*:\s*"([^"\n]*)"', text)
    return plain_label(found[1]) if found else ""


def _centres(text: str, axis: str, count: int) -> np.ndarray | None:
    listed = " ".join(re.findall(rf"(?i)/\*\s*{axis}-axis:([^*\n]*)\*/", text))
    ticks = stream(listed)
    if len(ticks) not in (0, count, count + 1):
        raise ValueError(f"its {axis} axis has {len(ticks)} ticks for {count} bins: write it again")
    return (ticks[1:] + ticks[:-1]) / 2 if len(ticks) > count else ticks if len(ticks) else None
