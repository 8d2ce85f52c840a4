"""Gwyddion's text export of an image, whose four remarks may be in any language.

    # Channel: Height
    # Width: 5.00 µm
    # Height: 2.50 µm
    # Value units: m

As in Gwyddion, y grows from the first row on.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.grids.layouts import arrange
from apic_gym._io.numbers import stream

_SIDE = r"#[^:\n]{1,40}:[ \t]*(\d[\d.,]*(?:e[-+]?\d+)?)[ \t]*([pnµμumk]?m|Å|px|)[ \t]*\n\s*"
MARK = re.compile(
    rf"(?im)^(?:#[^:\n]{{1,40}}:(.*)\n\s*|(?=#\s*width:))"
    rf"{_SIDE}{_SIDE}#[^:\n]{{1,40}}:[ \t]*(\S*)[ \t]*$"
)
_METRES = {
    "pm": 1e-12,
    "å": 1e-10,
    "nm": 1e-9,
    "µm": 1e-6,
    "μm": 1e-6,
    "um": 1e-6,
    "mm": 1e-3,
    "m": 1,
}


def is_export(text: str) -> bool:
    """Whether it begins with such a header, whose sizes have a length's unit or are so named."""
    found = MARK.match(text.lstrip()[:2000])
    return bool(found and (found[3] or "width" in found[0].lower()))


def read(text: str, wishes: Wishes) -> Grid:
    """The coordinates are those of the pixels' centres, in the unit of the width."""
    (channel, width, unit, height, other_unit, value_unit), *others = MARK.findall(text.lstrip())
    if others:
        raise ValueError(f"it holds {1 + len(others)} channels: export one alone")
    grid = arrange(cells.read(text), Wishes(columns=("matrix",)))
    sides = stream(f"{width} {height}")
    sides[1] *= _METRES.get(other_unit.lower(), 1) / _METRES.get(unit.lower(), 1)
    margins = sides / np.array(np.atleast_2d(grid.heights).shape[::-1]) / 2
    labels = f"x ({unit})", f"y ({unit})", f"{channel.strip()} ({value_unit})"
    return grid._replace(
        bounds=np.stack([margins, sides - margins], 1), format="Gwyddion", labels=labels
    )
