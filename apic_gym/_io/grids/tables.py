"""Reading CSV and similar text: a matrix of heights, or columns of coordinates and a height."""

import contextlib
import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.components import check_not_a_flow
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.headings import resolve_columns
from apic_gym._io.grids.layouts import is_row_index, table_to_grid
from apic_gym._io.grids.points import from_points, uniform_axis_ends
from apic_gym._io.messages import short_repr
from apic_gym._io.numbers import parse_number


def read(text: str, options: ReadOptions) -> Grid:
    """Read a grid from a plain table, inferring its layout from the numbers and the headings.

    The table may be a matrix of heights, a matrix with coordinates in its first row and column, or
    a list of points.
    """
    table = select_table(text, options)
    numbers, lines, width = table.numbers, table.lines, table.numbers.shape[1]
    # In a labelled matrix, the x coordinates were parsed either as the row above the table or, if
    # the corner cell is a number, as the table's first row.
    ticks = [parse_number(cell) for cell in table.above[1:]]
    is_comment = "".join(table.above).startswith("#")
    if width > 2 and len(table.above) == width and None not in ticks and not is_comment:
        if not any(isinstance(choice, int) for choice in options.columns):
            return _read_labelled_matrix(table, np.array(ticks), table.above[0])
    elif not options.columns and _has_coordinate_labels(numbers):
        return _read_labelled_matrix(_drop_first_row(table), numbers[0, 1:], "0")

    is_unlabelled_1d = options.dimensions == 1 and not table.headings and not options.columns
    if is_unlabelled_1d and re.fullmatch(r"(?:\s*+[-+]?\d++,\d++)++\s*", text):
        raise ValueError(
            f"line {lines[0]} could be one height with a decimal comma, or x and a height: "
            "use decimal points, or give columns = [1, 2]"
        )
    # A data frame saved as CSV may begin with its column numbers (0, 1, 2), and not heights.
    if width > 2 and (numbers[0] == np.arange(width)).all() and (numbers[1:] % 1 > 0).any():
        row = text.split("\n", lines[0])[lines[0] - 1]
        # Column numbers are written as integers, whereas heights would read "1.0" or "1,0".
        if "." not in row and not re.search(r"\d,0", row) and options.dimensions == 2:
            without_first_row = table_to_grid(_drop_first_row(table), options)
            if not without_first_row.columns:
                return without_first_row._replace(format="matrix")
    grid = check_not_a_flow(table_to_grid(table, options), table, options)
    return grid._replace(format="table" if grid.columns else "matrix")


def select_table(text: str, options: ReadOptions, allow_gaps: bool = False) -> cells.Table:
    """Return the only table in a text, or the only one that has the columns the user asked for.

    Among several tables, the chosen one must also differ in width from all the others, or
    ValueError is raised. With `allow_gaps`, a cell that is empty or says "N/A" counts as NaN.
    """
    names = [choice for choice in options.columns if isinstance(choice, str)]
    tables = cells.read_all(text, names, allow_gaps)
    if len(tables) == 1:
        return tables[0]
    matching = []
    for table in tables:
        with contextlib.suppress(ValueError):
            resolve_columns(options.columns, table.headings, table.numbers.shape[1])
            matching.append(table)
    # Tables of equal width may be the halves of one table, around a stray line of text.
    widths = [table.numbers.shape[1] for table in tables]
    if len(matching) == 1 and widths.count(matching[0].numbers.shape[1]) == 1:
        return matching[0]
    raise cells.several_tables_error(tables, ", or give columns that only the widest one has")


def _drop_first_row(table: cells.Table) -> cells.Table:
    return table._replace(numbers=table.numbers[1:], lines=table.lines[1:])


def _has_coordinate_labels(numbers: np.ndarray) -> bool:
    """Return whether a matrix's first row and first column are coordinates and not heights.

    Both must be evenly spaced, apart from the corner. The corner must be a placeholder (NaN, 0 or
    the number of x values) that does not continue the spacing of both.
    """

    def is_even(values: np.ndarray) -> bool:
        steps = np.diff(values)
        return bool(
            np.isfinite(values).all() and (steps * steps[0] > 0).all() and uniform_axis_ends(values)
        )

    if min(numbers.shape) < 5:  # Fewer values may be evenly spaced by chance.
        return False
    corner, edges = numbers[0, 0], (numbers[0], numbers[:, 0])
    is_placeholder = np.isnan(corner) or corner in (0, numbers.shape[1] - 1)
    return (
        is_placeholder and all(is_even(edge[1:]) for edge in edges) and not all(map(is_even, edges))
    )


def _read_labelled_matrix(table: cells.Table, x: np.ndarray, corner: str) -> Grid:
    """Build a grid from a matrix with the coordinates `x` above it and y in its first column.

    `corner` is the text of the top left cell, which may say that x and y are swapped. If the corner
    is empty and the labels are just row and column numbers, the grid gets no coordinates.
    """
    table.check()
    y, heights = table.numbers[:, 0], table.numbers[:, 1:]
    if not all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in (x, y)):
        raise ValueError(
            f"line {table.above_line}, column 1: {short_repr(corner)} is no number, and "
            "the first row and column are no coordinates in order: correct one or the other"
        )
    points = np.stack([*np.meshgrid(x, y), heights], -1).reshape(-1, 3)
    x_runs_down = re.match(r"(?i)x\W*\\\W*y", corner)  # A corner "x\y" swaps the axes.
    grid = from_points(
        points[:, [1, 0, 2]] if x_runs_down else points, np.repeat(table.lines, len(x)).tolist()
    )
    is_index = is_row_index(x) and is_row_index(y) and not corner
    if is_index:
        return grid._replace(format="matrix", ticks=())
    return grid._replace(format="labelled matrix")
