"""Grids as PLUMED writes them, such as the free energy from `sum_hills`.

    #! FIELDS phi psi file.free der_phi der_psi
    #! SET min_phi -pi
    #! SET max_phi pi
    #! SET nbins_phi 50
    #! SET periodic_phi true

Each variable has such lines. `nbins` counts its points, and a periodic one leaves out its `max`.
"""

import math
import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, Wishes, with_copy
from apic_gym._io.grids.layouts import arrange
from apic_gym._io.grids.points import even_ends
from apic_gym._io.messages import quoted
from apic_gym._io.numbers import number

MARK = re.compile(r'(?im)^[ \t"]*#![ \t]*FIELDS[ \t]+(.*)')
_SET = re.compile(r'(?im)^[ \t"]*#![ \t]*SET[ \t]+(\S+)[ \t]+([^\s;"]+)')
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([1-9][\d.]*))?")
_LOST_MASS = 0.02  # The share of a histogram that its kernels may spread beyond the grid.


def read(text: str, wishes: Wishes) -> Grid:
    """The column after the variables is the height. Derivatives are not needed."""
    headers = MARK.findall(text)
    if len(headers) > 1:
        raise ValueError(f"it holds {len(headers)} grids, each under #! FIELDS: keep one")
    fields = re.findall(r'[^\s;,"]+', headers[0].lower())
    settings = {key.lower(): value.lower().rstrip(",") for key, value in _SET.findall(text)}
    if fields[:1] == ["time"]:
        raise ValueError("it is a HILLS or COLVAR file, not a grid: run plumed sum_hills first")
    variables = [name for name in fields if f"min_{name}" in settings]
    variables = variables or [name for name in fields if not name.startswith("der_")][:-1]
    d = len(variables)
    if not 1 <= d <= 3:
        raise ValueError(f"it has {d} variables, not 1 to 3: choose some with sum_hills --idw")
    table = cells.read(text)._replace(headings=re.findall(r'[^\s;,"]+', headers[0]), is_headed=True)
    numbers, lines = table.numbers, table.lines
    if numbers.shape[1] != len(fields) or len(fields) == d:
        raise ValueError(
            f"line {lines[0]} has {numbers.shape[1]} values for the {len(fields)} FIELDS, which "
            "must be the variables and then the height"
        )
    *chosen, height = wishes.columns or (d + 1,)
    grid = arrange(table, Wishes(d, (*(chosen or range(1, d + 1)), height)))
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
            period = _limit(settings, f"max_{name}") - _limit(settings, f"min_{name}")
            steps = round(period / max(np.ptp(ticks[i]), 1e-300) * (n - 1), 0)
            if steps not in (n - 1, n) or not even_ends(ticks[i]):
                raise ValueError(f"{name} is periodic, but does not span min_{name} to max_{name}")
            heights = with_copy(heights, -1 - i, int(steps))
            ticks[i] = ticks[i][0] + np.linspace(0, period, int(steps) + 1)
    if not wishes.columns and _is_normalised(grid):
        grid = grid.warning(
            f"{grid.labels[-1]} integrates to 1, as a probability density does. If it is one, give "
            "the output of CONVERT_TO_FES. If it is an energy, name it in columns"
        )
    return grid._replace(heights=heights, ticks=tuple(ticks), periodic=periodic, format="PLUMED")


def _is_normalised(grid: Grid) -> bool:
    """A histogram's field has whatever label the user gave it, so only its values can tell."""
    if not grid.heights.min() >= 0 or grid.labels[-1].lower() in ("file.free", "projection"):
        return False
    cell = math.prod(np.ptp(axis) / max(len(axis) - 1, 1) for axis in grid.ticks)
    return math.isclose(grid.heights.sum() * cell, 1, rel_tol=_LOST_MASS)


def _limit(settings: dict[str, str], key: str) -> float:
    text = settings.get(key, "")
    if found := _MULTIPLE_OF_PI.fullmatch(text):
        return float(found[1] + (found[2] or "1")) * math.pi / float(found[3] or 1)
    if (value := number(text)) is None:
        raise ValueError(f"#! SET {key} must be a number or a multiple of pi, not {quoted(text)}")
    return value
