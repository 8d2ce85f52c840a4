"""Reading a velocity field from a table of coordinates and components, or from an array.

Each component becomes a grid of its own, with NaN where a vector is missing.
"""

import re

import numpy as np

from apic_gym._io.grids import flags, tables, tecplot
from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.components import find_columns, with_flow_headings
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.layouts import is_constant
from apic_gym._io.grids.points import from_points
from apic_gym._io.messages import error_context

# The text export of DaVis has no flags, and writes zeros for a vector that is disabled.
_DAVIS = re.compile(r'(?im)^[ \t"]*#\s*DaVis\b.*vector')


def read(text: str, options: ReadOptions) -> list[Grid]:
    """Read a text table of coordinates and velocities, and return a grid for each component.

    The text may be a plain table, or an export of Tecplot or of DaVis (software for particle image
    velocimetry). Missing vectors become NaN. DaVis writes a missing vector as zeros, so its zero
    vectors become NaN too.
    """
    if tecplot.SIGNATURE.search(text):
        return from_table(tecplot.read_table(text, allow_gaps=True), options, "Tecplot")
    table = with_flow_headings(tables.select_table(text, options, allow_gaps=True))
    if _DAVIS.search(text):
        # The first line of a DaVis export holds metadata, and not the names of columns.
        table = table._replace(headings=[], has_header_row=False)
        return from_table(table, options, "DaVis", zeros_are_missing=True)
    return from_table(table, options, "table")


def from_array(velocities: np.ndarray) -> list[Grid]:
    """Split an array of velocities, such as one of shape (2, ny, nx), into a grid per component."""
    if not 2 <= velocities.ndim <= 4 or len(velocities) != velocities.ndim - 1:
        raise ValueError(
            "velocities must hold a grid for each axis, as in shape (2, ny, nx), "
            f"but have shape {velocities.shape}"
        )
    return [Grid(component) for component in velocities]


def from_table(
    table: Table, options: ReadOptions, format: str, zeros_are_missing: bool = False
) -> list[Grid]:
    """Convert a table of coordinates and velocities to one grid for each component.

    A vector becomes NaN if a column of flags marks it as invalid, if its grid point has no row, or
    if it is zero and `zeros_are_missing` is set. A constant coordinate is dropped, together with
    its component. `format` is the name of the file's format.
    """
    columns = find_columns(table, options.columns)
    table.check(columns)
    d, numbers = len(columns) // 2, table.numbers
    velocities = numbers[:, columns[d : 2 * d]]
    is_blank = (velocities == 0).all(1) | ~np.isfinite(velocities).all(1)
    is_invalid, caveats = _find_invalid_rows(table, columns, is_blank)
    is_invalid |= is_blank & zeros_are_missing

    # A stereoscopic measurement has three coordinates, of which one is constant.
    kept = [axis for axis in range(d) if not is_constant(numbers[:, columns[axis]])] or [0]
    if kept != [*range(len(kept))]:  # Dropping y, say, makes the file's z the flow's second axis.
        caveats.append(
            f"column {columns[min({*range(d)} - {*kept})] + 1} is constant, so the other "
            "coordinates become the first axes of the flow"
        )
    axes, components = ([columns[first + axis] for axis in kept] for first in (0, d))
    grids = []
    for component in components:
        points = np.c_[numbers[:, axes], np.where(is_invalid, np.nan, numbers[:, component])]
        grid = from_points(points, table.lines, table.row_noun, "velocities", allow_gaps=True)
        grids.append(
            grid._replace(
                format=format,
                labels=tuple(table.headings[i] for i in (*axes, *components) if table.headings),
                columns=tuple(i + 1 for i in (*axes, *components)),
                caveats=tuple(caveats),
            )
        )
    return grids


def _find_invalid_rows(
    table: Table, columns: list[int], is_blank: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the rows that are flagged as invalid, and warnings about unclear flags.

    A flag is a value that the measuring software writes beside each velocity vector to say whether
    the vector is valid. `columns` lists the columns of the coordinates and components, and then any
    column of flags that the user chose. Without such a choice, all other columns are searched for
    flags. `is_blank` marks the vectors that are zero or NaN.

    A column without a heading may only look like flags. So an unusual value in it invalidates a
    blank vector, but for any other vector only causes a warning.
    """
    is_invalid = np.zeros_like(is_blank)
    caveats: list[str] = []
    if is_blank.all():
        return is_invalid, caveats
    has_chosen_flags = len(columns) % 2  # Coordinates and components come in pairs.
    others = [i for i in range(table.numbers.shape[1]) if i not in columns]
    for column in columns[-1:] if has_chosen_flags else others:
        values = table.numbers[:, column]
        heading = table.headings[column] if table.headings else ""
        if has_chosen_flags or flags.is_flag(heading):
            table.check([column])
            with error_context(f"column {column + 1}"):
                is_invalid |= flags.invalid_mask(np.nan_to_num(values), heading, is_blank)
        elif not heading and column > max(columns) and flags.looks_like_flags(values):
            is_unusual = flags.unusual_mask(values, is_blank)
            is_invalid |= is_unusual & is_blank
            if (is_unusual & ~is_blank).any():
                caveats.append(
                    f"column {column + 1} has no heading, and may flag invalid vectors. If it "
                    f"does, give columns = {[i + 1 for i in (*columns, column)]}"
                )
    return is_invalid, caveats
