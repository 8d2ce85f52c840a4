"""CSV and its kin: a matrix of heights, or columns of coordinates and a height."""

import re

import numpy as np

from apic_gym._io.grids import cells
from apic_gym._io.grids.grid import Grid, check_heights, from_points, looks_like_points
from apic_gym._io.messages import quoted

_HEIGHTS = ("height", "heights", "potential", "energy", "free", "pmf", "fes", "value")
_SYMBOLS = ("h", "v", "u", "f", "z")


def read(text: str, dimensions: int | None) -> Grid:
    """Tell the layout from the headings, or else from the numbers."""
    if named := cells.read_columns(text, lambda row: _named_columns(_names(row, len(row)))):
        return from_points(named.numbers, named.lines)
    table = cells.read(text)
    numbers, lines, headings, _ = table
    width = numbers.shape[1]
    ticks = [cells.number(cell) for cell in headings[1:]]
    remark = "".join(headings).startswith("#")
    if width > 2 and len(headings) == width and None not in ticks and not remark:
        return _labelled_matrix(table, np.array(ticks))

    names = _names(headings, width)
    if width > 2 and names[:1] in ([""], ["unnamed"], ["index"]) and _counts(numbers[:, 0]):
        numbers, names = numbers[:, 1:], names[1:]  # The index of a data frame.
    if len(heights := [i for i, name in enumerate(names) if name in _HEIGHTS]) == 1:
        numbers = np.column_stack([np.delete(numbers, heights, 1), numbers[:, heights]])
    if dimensions == 1 and not names and re.fullmatch(r"(?:\s*+[-+]?\d++,\d++)++\s*", text):
        raise ValueError(
            f"line {lines[0]} could be one height with a decimal comma, or x and a height: "
            "use decimal points, or head the columns x,height"
        )
    if looks_like_points(numbers, dimensions):
        return from_points(numbers, lines)
    if width > 2 and (numbers[0] == np.arange(width)).all() and (numbers[1:] % 1 > 0).any():
        row = text.split("\n", lines[0])[lines[0] - 1]
        if "." not in row and not re.search(r"\d,0", row):  # A data frame's column numbers.
            numbers, lines = numbers[1:], lines[1:]
    check_heights(numbers, lines)
    return Grid(numbers.squeeze())


def _labelled_matrix(table: cells.Table, x: np.ndarray) -> Grid:
    """A matrix with x along its first row and y down its first column."""
    y, heights = table.numbers[:, 0], table.numbers[:, 1:]
    if not all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in (x, y)):
        raise ValueError(
            f"line {table.headings_line}, column 1: {quoted(table.headings[0])} is no number, and "
            "the first row and column are no coordinates in order: correct one or the other"
        )
    points = np.stack([*np.meshgrid(x, y), heights], -1).reshape(-1, 3)
    grid = from_points(points, np.repeat(table.lines, len(x)).tolist())
    if re.match(r"(?i)x\W*\\\W*y", table.headings[0]):  # The corner says that x runs down.
        return from_points(points[:, [1, 0, 2]], range(len(points)))
    return Grid(grid.heights) if _counts(x) and _counts(y) and not table.headings[0] else grid


def _names(headings: list[str], width: int) -> list[str]:
    """The axis, or else the first word, in each heading. Empty unless each column has one."""
    headings = headings if len(headings) == width else cells.without_units(headings)
    words = [re.findall(r"[^\W_]+", heading.lower()) or [""] for heading in headings]
    names = [next((w for w in word[:2] if w in ("x", "y", "z")), word[0]) for word in words]
    return [name.replace("position", "x") for name in names] if len(names) == width else []


def _named_columns(names: list[str]) -> list[int]:
    """The columns of x, y, z and the height, if the names tell them."""
    height = next((name for name in (*_HEIGHTS, *_SYMBOLS) if name in names), None)
    axes = [name for name in "xyz" if name in names and name != height]
    others = [i for i, name in enumerate(names) if name not in axes]
    if axes[:1] == ["x"] and all(names.count(name) == 1 for name in axes):
        if len(others) == 1:
            return [*map(names.index, axes), *others]
        if height and names.count(height) == 1:
            return [*map(names.index, axes), names.index(height)]
    return []


def _counts(values: np.ndarray) -> bool:
    """Whether `values` are the numbers of their own rows, in any order."""
    return any(np.array_equal(np.sort(values), np.arange(len(values)) + i) for i in (0, 1))
