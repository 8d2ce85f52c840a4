"""Reading images that Gwyddion, a program for scanning probe microscopy, exports as text.

A matrix of heights follows four comment lines, which may be in any language:

    # Channel: Height
    # Width: 5.00 µm
    # Height: 2.50 µm
    # Value units: m

As in Gwyddion, the first row has the lowest y.
"""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.layouts import table_to_grid
from apic_gym._io.numbers import parse_all_numbers

_SIDE = r"#[^:\n]{1,40}:[ \t]*(\d[\d.,]*(?:e[-+]?\d+)?)[ \t]*([pnµμumk]?m|Å|px|)[ \t]*\n\s*"
SIGNATURE = re.compile(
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
    """Return whether a text begins with Gwyddion's header.

    Other files also begin with four such comments, so the first size must have a unit of length, or
    the header must contain the word "width".
    """
    found = SIGNATURE.match(text.lstrip()[:2000])
    return bool(found and (found[3] or "width" in found[0].lower()))


def read(text: str, options: ReadOptions) -> Grid:
    """Read a matrix of heights that Gwyddion, a program for microscopy, exported as text.

    The header gives the image's physical width and height, which may have different units. The
    grid's coordinates are the pixels' centres, in the unit of the width.
    """
    header, *others = SIGNATURE.findall(text.lstrip())
    channel, width, unit, height, height_unit, value_unit = header
    if others:
        raise ValueError(f"it holds {1 + len(others)} channels: export one alone")
    grid = table_to_grid(cells.read(text), ReadOptions(columns=("matrix",)))
    sides = parse_all_numbers(f"{width} {height}")
    sides[1] *= _METRES.get(height_unit.lower(), 1) / _METRES.get(unit.lower(), 1)
    half_pixel = sides / np.array(np.atleast_2d(grid.heights).shape[::-1]) / 2
    labels = f"x ({unit})", f"y ({unit})", f"{channel.strip()} ({value_unit})"
    return grid._replace(
        bounds=np.stack([half_pixel, sides - half_pixel], 1), format="Gwyddion", labels=labels
    )
