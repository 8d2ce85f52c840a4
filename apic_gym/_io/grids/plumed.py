"""Grids as PLUMED writes them, such as the free energy from `sum_hills`.

    #! FIELDS phi psi file.free der_phi der_psi
    #! SET min_phi -pi
    #! SET max_phi pi
    #! SET nbins_phi 50
    #! SET periodic_phi true

Each variable has its own SET lines. `nbins` is its number of points, and a periodic variable has no
point at `max`.
"""

import math
import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, ReadOptions, close_periodic_axis
from apic_gym._io.grids.layouts import table_to_grid
from apic_gym._io.grids.points import uniform_axis_ends
from apic_gym._io.messages import short_repr
from apic_gym._io.numbers import parse_number

SIGNATURE = re.compile(r'(?im)^[ \t"]*#![ \t]*FIELDS[ \t]+(.*)')
_SET = re.compile(r'(?im)^[ \t"]*#![ \t]*SET[ \t]+(\S+)[ \t]+([^\s;"]+)')
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([1-9][\d.]*))?")
# A histogram's integral may differ from 1 by this much, since its kernels extend beyond the grid.
_NORMALISATION_TOLERANCE = 0.02


def read(text: str, options: ReadOptions) -> Grid:
    """Read a grid that the simulation library PLUMED wrote, such as a free energy.

    The header's FIELDS line names the columns, and its SET lines give each variable's range and
    periodicity. The variables are the grid's axes. By default, the height is the first column after
    them, and the columns of derivatives are ignored. Each periodic axis gets a copy of its first
    point at its end, so that it spans one whole period.
    """
    headers = SIGNATURE.findall(text)
    if len(headers) > 1:
        raise ValueError(f"it holds {len(headers)} grids, each under #! FIELDS: keep one")
    fields = re.findall(r'[^\s;,"]+', headers[0].lower())
    settings = {key.lower(): value.lower().rstrip(",") for key, value in _SET.findall(text)}
    if fields[:1] == ["time"]:
        raise ValueError("it is a HILLS or COLVAR file, not a grid: run plumed sum_hills first")
    variables = [name for name in fields if f"min_{name}" in settings]
    # Without SET lines, the variables are all fields but the derivatives and the last (the height).
    variables = variables or [name for name in fields if not name.startswith("der_")][:-1]
    d = len(variables)
    if not 1 <= d <= 3:
        raise ValueError(f"it has {d} variables, not 1 to 3: choose some with sum_hills --idw")
    table = cells.read(text)._replace(
        headings=re.findall(r'[^\s;,"]+', headers[0]), has_header_row=True
    )
    numbers, lines = table.numbers, table.lines
    if numbers.shape[1] != len(fields) or len(fields) == d:
        raise ValueError(
            f"line {lines[0]} has {numbers.shape[1]} values for the {len(fields)} FIELDS, which "
            "must be the variables and then the height"
        )
    *chosen, height = options.columns or (d + 1,)
    grid = table_to_grid(table, ReadOptions(d, (*(chosen or range(1, d + 1)), height)))
    if grid.columns[:-1] != tuple(range(1, d + 1)):
        raise ValueError(
            f"its variables are {', '.join(variables)}: let columns choose just the height"
        )
    heights, ticks = grid.heights, list(grid.ticks)
    periodic = tuple(settings.get(f"periodic_{name}") == "true" for name in variables)
    for i, name in enumerate(variables):
        n, stated = heights.shape[-1 - i], settings.get(f"nbins_{name}", "")
        if stated.isdecimal() and n < int(stated):
            raise ValueError(
                f"nbins_{name} is {stated}, but {name} has {n} values: it is cut short"
            )
        if periodic[i]:
            period = _parse_limit(settings, f"max_{name}") - _parse_limit(settings, f"min_{name}")
            # A period has n steps, or n - 1 if the file already repeats the first point.
            steps = round(period / max(np.ptp(ticks[i]), 1e-300) * (n - 1), 0)
            if steps not in (n - 1, n) or not uniform_axis_ends(ticks[i]):
                raise ValueError(f"{name} is periodic, but does not span min_{name} to max_{name}")
            heights = close_periodic_axis(heights, -1 - i, int(steps))
            ticks[i] = ticks[i][0] + np.linspace(0, period, int(steps) + 1)
    if not options.columns and _is_normalised(grid):
        grid = grid.with_warning(
            f"{grid.labels[-1]} integrates to 1, as a probability density does. If it is one, give "
            "the output of CONVERT_TO_FES. If it is an energy, name it in columns"
        )
    return grid._replace(heights=heights, ticks=tuple(ticks), periodic=periodic, format="PLUMED")


def _is_normalised(grid: Grid) -> bool:
    """Return whether the values are non-negative and integrate to 1, like a probability density.

    The user chooses the field name of a PLUMED histogram, so only the values can identify one.
    PLUMED's own names for a free energy are exempt.
    """
    if not grid.heights.min() >= 0 or grid.labels[-1].lower() in ("file.free", "projection"):
        return False
    cell_volume = math.prod(np.ptp(axis) / max(len(axis) - 1, 1) for axis in grid.ticks)
    return math.isclose(grid.heights.sum() * cell_volume, 1, rel_tol=_NORMALISATION_TOLERANCE)


def _parse_limit(settings: dict[str, str], key: str) -> float:
    """Parse the header's setting `key`, which is a number or a multiple of pi such as "-pi/2"."""
    text = settings.get(key, "")
    if found := _MULTIPLE_OF_PI.fullmatch(text):
        return float(found[1] + (found[2] or "1")) * math.pi / float(found[3] or 1)
    if (value := parse_number(text)) is None:
        raise ValueError(
            f"#! SET {key} must be a number or a multiple of pi, not {short_repr(text)}"
        )
    return value
