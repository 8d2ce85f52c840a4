"""CSV and its kin: a matrix of heights, or columns of coordinates and a height."""

import contextlib
import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.components import unless_a_flow
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.grids.headings import chosen_columns
from apic_gym._io.grids.layouts import arrange, counts
from apic_gym._io.grids.points import even_ends, from_points
from apic_gym._io.messages import quoted
from apic_gym._io.numbers import number


def read(text: str, wishes: Wishes) -> Grid:
    """Tell the layout from the numbers, and from the headings where those bear them out."""
    table = choose(text, wishes)
    numbers, lines, width = table.numbers, table.lines, table.numbers.shape[1]
    ticks = [number(cell) for cell in table.above[1:]]
    is_remark = "".join(table.above).startswith("#")
    if width > 2 and len(table.above) == width and None not in ticks and not is_remark:
        if not any(isinstance(choice, int) for choice in wishes.columns):
            return _labelled_matrix(table, np.array(ticks), table.above[0])
    elif not wishes.columns and _is_labelled(numbers):
        return _labelled_matrix(_below_first_row(table), numbers[0, 1:], "0")

    is_bare_line = wishes.dimensions == 1 and not table.headings and not wishes.columns
    if is_bare_line and re.fullmatch(r"(?:\s*+[-+]?\d++,\d++)++\s*", text):
        raise ValueError(
            f"line {lines[0]} could be one height with a decimal comma, or x and a height: "
            "use decimal points, or give columns = [1, 2]"
        )
    if width > 2 and (numbers[0] == np.arange(width)).all() and (numbers[1:] % 1 > 0).any():
        row = text.split("\n", lines[0])[lines[0] - 1]
        if "." not in row and not re.search(r"\d,0", row) and wishes.dimensions == 2:
            without = arrange(_below_first_row(table), wishes)  # A data frame's column numbers.
            if not without.columns:
                return without._replace(format="matrix")
    grid = unless_a_flow(arrange(table, wishes), table, wishes)
    return grid._replace(format="table" if grid.columns else "matrix")


def choose(text: str, wishes: Wishes, allow_gaps: bool = False) -> cells.Table:
    """The text's one table, or the only one of several that has the columns wished for."""
    names = [choice for choice in wishes.columns if isinstance(choice, str)]
    tables = cells.read_all(text, names, allow_gaps)
    if len(tables) == 1:
        return tables[0]
    fitting = []
    for table in tables:
        with contextlib.suppress(ValueError):
            chosen_columns(wishes.columns, table.headings, table.numbers.shape[1])
            fitting.append(table)
    # Tables of equal width may be the halves of one table, around a stray line of text.
    widths = [table.numbers.shape[1] for table in tables]
    if len(fitting) == 1 and widths.count(fitting[0].numbers.shape[1]) == 1:
        return fitting[0]
    raise cells.several_tables(tables, ", or give columns that only the widest one has")


def _below_first_row(table: cells.Table) -> cells.Table:
    return table._replace(numbers=table.numbers[1:], lines=table.lines[1:])


def _is_labelled(numbers: np.ndarray) -> bool:
    """Whether the first row and column are coordinates, beside a number that belongs to neither."""

    def is_even(values: np.ndarray) -> bool:
        steps = np.diff(values)
        return bool(
            np.isfinite(values).all() and (steps * steps[0] > 0).all() and even_ends(values)
        )

    if min(numbers.shape) < 5:  # Fewer are even by chance.
        return False
    corner, edges = numbers[0, 0], (numbers[0], numbers[:, 0])
    is_filler = np.isnan(corner) or corner in (0, numbers.shape[1] - 1)
    return is_filler and all(is_even(edge[1:]) for edge in edges) and not all(map(is_even, edges))


def _labelled_matrix(table: cells.Table, x: np.ndarray, corner: str) -> Grid:
    """A matrix with x along its first row and y down its first column."""
    table.check()
    y, heights = table.numbers[:, 0], table.numbers[:, 1:]
    if not all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in (x, y)):
        raise ValueError(
            f"line {table.above_line}, column 1: {quoted(corner)} is no number, and "
            "the first row and column are no coordinates in order: correct one or the other"
        )
    points = np.stack([*np.meshgrid(x, y), heights], -1).reshape(-1, 3)
    runs_down = re.match(r"(?i)x\W*\\\W*y", corner)  # The corner says that x does.
    grid = from_points(
        points[:, [1, 0, 2]] if runs_down else points, np.repeat(table.lines, len(x)).tolist()
    )
    is_index = counts(x) and counts(y) and not corner
    return (
        grid._replace(format="matrix", ticks=())
        if is_index
        else grid._replace(format="labelled matrix")
    )
