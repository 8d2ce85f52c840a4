"""Finding which columns of a table hold a flow's coordinates and its velocity components."""

import re
from collections.abc import Sequence

import numpy as np

from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.grid import Grid, ReadOptions, name_and_unit
from apic_gym._io.grids.headings import resolve_columns, split_headings
from apic_gym._io.grids.layouts import is_constant, is_row_index
from apic_gym._io.grids.quantities import refuse_or_warn
from apic_gym._io.messages import short_repr

# Patterns for the words of a heading. {axis} is x, y or z; {index} is 0, 1 or 2, as ParaView writes
# it; and {letter} is u, v or w.
_POSITION, _VELOCITY = "(pos(ition)?|coord(inate)?s?)", "vel(ocity)?"
_COORDINATE = f"({_POSITION} ?)?{{axis}}( ?{_POSITION})?|points {{index}}"
_COMPONENTS = (
    f"({_VELOCITY} )?{{letter}}( ?({_VELOCITY}|mean|avg))?",
    "v ?{axis}",
    "u ?{axis}",
    f"{_VELOCITY} ?{{axis}}|{{axis}} ?{_VELOCITY}|({_VELOCITY}|u) {{index}}",
    "(d|displacement) ?{axis}|{axis} displacement",
)
# A metric unit of length in a heading, as in "x [mm]".
_METRIC = re.compile(r"(?i)[(\[ ][cmnuµμ]?m\b")
_POLAR = re.compile(r"(?i)\b(angle|direction|heading|theta|θ)\b")
_UNIT = "( ([cmnuµμ]?m|m?s|sec|px|pix|pixels?|frame|per))*"
_COLUMNS_HINT = "the coordinates and then the components, as in columns = [1, 2, 3, 4]"


def with_flow_headings(table: Table) -> Table:
    """Return the table with headings taken from the line above it, if it has none yet.

    That line must name the coordinates and the velocity components of a flow, such as x, y, u and
    v, or else the table is returned unchanged. The line need not name every column, and the others
    get empty headings.
    """
    if table.headings:
        return table
    width = table.numbers.shape[1]
    # The number of headings is unknown, so try each count, down to the four of x, y, u and v.
    for count in range(min(len(table.above), 2 * width), 3, -1):
        headings = split_headings(" ".join(table.above), table.above, count)
        if (named := _columns_by_heading(headings, table)) and max(named) < width:
            headings = headings if count < width else headings[: max(named) + 1]
            # R writes a first column of row numbers, which has no heading.
            has_index = count == width - 1 and is_row_index(table.numbers[:, 0])
            return table._replace(headings=([""] * has_index + headings + [""] * width)[:width])
    return table


def find_columns(table: Table, wanted: Sequence[str | int]) -> list[int]:
    """Return the indices of a velocity table's d coordinate columns, then of its d components.

    `wanted` is the user's choice of columns, by name or by number from 1. It takes precedence, and
    may add a last column of flags that mark invalid vectors. If `wanted` is empty, the headings
    decide, or failing that the order of the columns. Columns that are chosen by their order raise
    ValueError if a component is headed as an angle, since the velocities are then in polar form.
    """
    if len(wanted) == 1:
        raise ValueError(f"for a flow, columns must list {_COLUMNS_HINT}")
    if wanted:
        return resolve_columns(wanted, table.headings, table.numbers.shape[1])
    if columns := _columns_by_heading(table.headings, table):
        return columns
    columns = _columns_by_position(table)
    for heading in (
        table.headings[i] for i in columns[len(columns) // 2 :] if table.has_header_row
    ):
        if _POLAR.search(name_and_unit(heading)[0].replace("_", " ")):
            raise ValueError(
                f"{short_repr(heading)} is a direction, and not a velocity component: give "
                "u = speed·cos(angle) and v = speed·sin(angle)"
            )
    return columns


def check_not_a_flow(grid: Grid, table: Table, options: ReadOptions) -> Grid:
    """Return `grid`, but attach a warning or raise ValueError if its table looks like a flow.

    `grid` holds the heights that were read from `table`. Headings such as x, y, u and v suggest
    that the table is a velocity field, and that u was mistaken for the height. There is no
    complaint if the user chose the columns, or if the heights come from another column whose values
    vary.
    """
    if options.columns or not grid.columns:
        return grid
    columns = _columns_by_heading(with_flow_headings(table).headings, table)
    height = grid.columns[-1] - 1
    if len(columns) < 4 or not (height in columns or is_constant(table.numbers[:, height])):
        return grid
    cause = "by its headings it is a flow, and no landscape: give it to a measured-flow part"
    return refuse_or_warn(grid, options, cause)


def _columns_by_heading(headings: Sequence[str], table: Table) -> list[int]:
    """Return the indices of a flow's coordinate columns and then of its velocity columns.

    For example, the headings ["u", "v", "x", "y"] give [2, 3, 0, 1]. Other spellings of the
    components, such as "vx" or "x-velocity", are recognised too. The result is empty unless each
    coordinate and each component matches exactly one heading.
    """
    names = [
        " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", heading[:200].lower())))
        for heading in headings[: table.numbers.shape[1]]
    ]

    def find(pattern: str, index: int) -> list[int]:
        """Return the columns whose heading matches `pattern` for axis `index` (0 is x)."""
        words = pattern.format(axis="xyz"[index], index=index, letter="uvw"[index])
        found = [i for i, name in enumerate(names) if re.fullmatch(f"({words}){_UNIT}", name)]
        found = [i for i in found if "|" not in headings[i]]  # In DaVis files, |V| is the speed.
        # Dantec's software repeats each quantity in pixels or as an index, so prefer metric units.
        return [i for i in found if _METRIC.search(headings[i])] or found

    axes = {index: found for index in range(3) if (found := find(_COORDINATE, index))}
    for pattern in _COMPONENTS:
        # Skip a constant coordinate without a component: it is normal to the measured plane.
        used = [
            i for i in axes if find(pattern, i) or not is_constant(table.numbers[:, axes[i][0]])
        ]
        columns = [axes[i] for i in used] + [find(pattern, i) for i in used]
        if columns and all(len(found) == 1 for found in columns):
            return [found[0] for found in columns]
    return []


def _columns_by_position(table: Table) -> list[int]:
    """Return the first d numeric columns as a flow's coordinates, and the next d as its velocity.

    The dimension d is 1 with fewer than four columns. It is 3 if there are at least six columns and
    the (x, y) pairs repeat, and otherwise 2. An ambiguous table raises ValueError.
    """
    count, width = table.numbers.shape
    candidates = [i for i in range(width) if not table.is_text(i)]
    if len(candidates) > 4 and is_row_index(table.numbers[:, candidates[0]]):
        candidates = candidates[1:]  # The index of a data frame.
    distinct_xy = len(np.unique(table.numbers[:, candidates[:2]], axis=0))
    if len(candidates) < 4:
        d = 1
    elif len(candidates) >= 6 and 2 * distinct_xy <= count:
        d = 3
    else:
        d = 2
    if len(candidates) != 2 * d and (d == 1 or table.has_header_row):
        raise ValueError(
            f"it has {width} columns, and no headings that name x, y, u and v once each: "
            f"give {_COLUMNS_HINT}"
        )
    if d == 2 and len(candidates) > 4 and is_constant(table.numbers[:, candidates[2]]):
        without_z, with_z = ([candidates[i] + 1 for i in (0, 1, u, u + 1)] for u in (2, 3))
        raise ValueError(
            f"column {candidates[2] + 1} is constant, so it may be the z of a plane, or else u: "
            f"give columns = {with_z} or columns = {without_z}"
        )
    return candidates[: 2 * d]
