"""Which columns of a table are the coordinates of a flow, and which are its components."""

import re
from collections.abc import Sequence

import numpy as np

from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.grid import Grid, Wishes, name_and_unit
from apic_gym._io.grids.headings import chosen_columns, fitting
from apic_gym._io.grids.layouts import counts, is_level
from apic_gym._io.grids.quantities import with_objection
from apic_gym._io.messages import quoted

# Patterns for the words of a heading. {axis} is x, y or z; {index} is 0, 1 or 2, as ParaView writes
# it; and {letter} is u, v or w.
_PLACE, _SPEED = "(pos(ition)?|coord(inate)?s?)", "vel(ocity)?"
_COORDINATE = f"({_PLACE} ?)?{{axis}}( ?{_PLACE})?|points {{index}}"
_COMPONENTS = (
    f"({_SPEED} )?{{letter}}( ?({_SPEED}|mean|avg))?",
    "v ?{axis}",
    "u ?{axis}",
    f"{_SPEED} ?{{axis}}|{{axis}} ?{_SPEED}|({_SPEED}|u) {{index}}",
    "(d|displacement) ?{axis}|{axis} displacement",
)
_METRIC = re.compile(r"(?i)[(\[ ][cmnuµμ]?m\b")
_POLAR = re.compile(r"(?i)\b(angle|direction|heading|theta|θ)\b")
_UNIT = "( ([cmnuµμ]?m|m?s|sec|px|pix|pixels?|frame|per))*"
_EXAMPLE = "the coordinates and then the components, as in columns = [1, 2, 3, 4]"


def with_headings(table: Table) -> Table:
    """Use the line above the numbers if it names x, y, u and v, though not every column."""
    width = table.numbers.shape[1]
    for count in () if table.headings else range(min(len(table.above), 2 * width), 3, -1):
        headings = fitting(" ".join(table.above), table.above, count)
        if (named := _by_names(headings, table)) and max(named) < width:
            headings = headings if count < width else headings[: max(named) + 1]
            has_index = count == width - 1 and counts(table.numbers[:, 0])  # As R writes a table.
            return table._replace(headings=([""] * has_index + headings + [""] * width)[:width])
    return table


def find_columns(table: Table, wanted: Sequence[str | int]) -> list[int]:
    """The coordinates, as many components, and any column of flags that the user has chosen."""
    if len(wanted) == 1:
        raise ValueError(f"for a flow, columns must list {_EXAMPLE}")
    if wanted:
        return chosen_columns(wanted, table.headings, table.numbers.shape[1])
    if columns := _by_names(table.headings, table):
        return columns
    columns = _by_position(table)
    for heading in (table.headings[i] for i in columns[len(columns) // 2 :] if table.is_headed):
        if _POLAR.search(name_and_unit(heading)[0].replace("_", " ")):
            raise ValueError(
                f"{quoted(heading)} is a direction, and no component of the velocity: give "
                "u = speed·cos(angle) and v = speed·sin(angle)"
            )
    return columns


def unless_a_flow(grid: Grid, table: Table, wishes: Wishes) -> Grid:
    """Object to a landscape whose heights were taken from a table with the headings of a flow."""
    if wishes.columns or not grid.columns:
        return grid
    columns, height = _by_names(with_headings(table).headings, table), grid.columns[-1] - 1
    if len(columns) < 4 or not (height in columns or is_level(table.numbers[:, height])):
        return grid
    cause = "by its headings it is a flow, and no landscape: give it to a measured-flow part"
    return with_objection(grid, wishes, cause)


def _by_names(headings: Sequence[str], table: Table) -> list[int]:
    names = [
        " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", heading[:200].lower())))
        for heading in headings[: table.numbers.shape[1]]
    ]

    def find(pattern: str, index: int) -> list[int]:
        words = pattern.format(axis="xyz"[index], index=index, letter="uvw"[index])
        found = [i for i, name in enumerate(names) if re.fullmatch(f"({words}){_UNIT}", name)]
        found = [i for i in found if "|" not in headings[i]]  # DaVis heads the speed with |V|.
        # Dantec gives each quantity in pixels as well, and each coordinate as an index too.
        return [i for i in found if _METRIC.search(headings[i])] or found

    axes = {index: found for index in range(3) if (found := find(_COORDINATE, index))}
    for pattern in _COMPONENTS:
        # The plane of a measurement may have a coordinate across it, and no component.
        used = [i for i in axes if find(pattern, i) or not is_level(table.numbers[:, axes[i][0]])]
        columns = [axes[i] for i in used] + [find(pattern, i) for i in used]
        if columns and all(len(found) == 1 for found in columns):
            return [found[0] for found in columns]
    return []


def _by_position(table: Table) -> list[int]:
    """The first columns are the coordinates, and the next ones the components."""
    count, width = table.numbers.shape
    order = [i for i in range(width) if not table.is_text(i)]
    if len(order) > 4 and counts(table.numbers[:, order[0]]):
        order = order[1:]  # The index of a data frame.
    points = len(np.unique(table.numbers[:, order[:2]], axis=0))
    d = 1 if len(order) < 4 else 3 if len(order) >= 6 and 2 * points <= count else 2
    if len(order) != 2 * d and (d == 1 or table.is_headed):
        raise ValueError(
            f"it has {width} columns, and no headings that name x, y, u and v once each: "
            f"give {_EXAMPLE}"
        )
    if d == 2 < len(order) - 2 and is_level(table.numbers[:, order[2]]):
        one, other = ([order[i] + 1 for i in (0, 1, u, u + 1)] for u in (2, 3))
        raise ValueError(
            f"column {order[2] + 1} is constant, so it may be the z of a plane, or else u: "
            f"give columns = {other} or columns = {one}"
        )
    return order[: 2 * d]
