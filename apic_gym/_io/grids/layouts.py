"""Which columns of a table are coordinates and which is the height, or whether it is a matrix.

The numbers decide, since a heading may be a title. If two readings remain, the error names both.
"""

import enum
import itertools
import math
from collections.abc import Sequence

import numpy as np

from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.grid import SAMPLES, Grid, Wishes, is_time
from apic_gym._io.grids.headings import EXTRA, HEIGHTS, chosen_columns, named_columns, names_of
from apic_gym._io.grids.points import even_ends, first_gap, from_points, lattice
from apic_gym._io.grids.quantities import is_probability

_NARROW = 8  # A table of points has no more columns, but for replicas.
_BY_CHANCE = 5  # Fewer rows than this rise evenly by chance. Twice as many nearly fill a grid so.
_RAGGED = 100  # Steps that differ by more than this factor, in no order, are between samples.
_IF_MATRIX = 'If it is a matrix of heights, give columns = "matrix"'


class _Fit(enum.IntEnum):
    """How well some columns do as coordinates."""

    NONE = 0
    LOOSE = 1  # Distinct, in no order.
    FAIR = 2  # In order, or a grid with holes.
    FULL = 3  # Even, or a whole grid.


def arrange(table: Table, wishes: Wishes) -> Grid:
    """The grid that a table holds."""
    width = table.numbers.shape[1]
    if wishes.columns == ("matrix",) or (1 in table.numbers.shape and len(wishes.columns) < 2):
        return _matrix(table)
    chosen = chosen_columns(wishes.columns, table.headings, width)
    columns = chosen if len(chosen) > 1 else _found_columns(table, wishes.dimensions, *chosen)
    if not columns:
        return _matrix(table)
    table.check(columns)
    labels = tuple(table.headings[i] for i in columns) if table.headings else ()
    if not wishes.columns and {*names_of(labels[:-1])} & {*HEIGHTS}:  # That was a title.
        labels = ()
    points = table.numbers[:, columns]
    for column, heading in enumerate(table.headings):
        if column not in columns and is_probability(heading):  # An empty bin has no energy of 0.
            points[(points[:, -1] == 0) & (table.numbers[:, column] == 0), -1] = np.inf
    grid = from_points(points, table.lines, table.noun)
    return grid._replace(labels=labels, columns=tuple(i + 1 for i in columns))


def counts(values: np.ndarray) -> bool:
    """Whether `values` are the numbers of their own rows, in any order."""
    return any(np.array_equal(np.sort(values), np.arange(len(values)) + i) for i in (0, 1))


def _matrix(table: Table) -> Grid:
    table.check()
    return Grid(table.numbers.squeeze(), gap=first_gap(table.numbers, table.lines, table.noun))


def _found_columns(table: Table, dimensions: int | None, height: int | None = None) -> list[int]:
    """The coordinates and then the height, or none for a matrix."""
    names = names_of(table.headings)
    columns = (height is None and _by_names(table, names)) or _by_numbers(
        table, names, dimensions, height
    )
    times = [i for i, heading in enumerate(table.headings) if is_time(heading)]
    if times and (not columns or {*times} & {*columns} or _fit(table, columns[:-1]) < _Fit.FULL):
        raise ValueError(f"column {times[0] + 1} is the time, so {SAMPLES}. If not, give columns")
    return columns


def _by_names(table: Table, names: list[str]) -> list[int]:
    """The columns that are named x, y, z and the height, unless the numbers contradict that."""
    columns = named_columns(names)
    if not columns:
        return []
    coordinates, fit = columns[:-1], _fit(table, columns[:-1])
    if len(columns) > 2 and fit < _Fit.FAIR and names[columns[-1]] not in (*HEIGHTS, "z"):
        return []  # As in x, y, error.
    leading = list(range(len(coordinates)))
    is_borne_out = sorted(coordinates) == leading or fit > _fit(table, leading)
    return columns if table.is_headed or is_borne_out else []


def _by_numbers(
    table: Table, names: list[str], dimensions: int | None, height: int | None
) -> list[int]:
    order = [i for i in range(table.numbers.shape[1]) if i != height and not table.is_text(i)]
    room = height is None  # Whether one of them must be left for the height.
    if len(order) <= room:
        table.check()
    if len(order) > 1 + room and counts(table.numbers[:, order[0]]):
        is_named = names[:1] in ([""], ["unnamed"], ["index"], ["bin"], ["i"])
        if is_named or len(_coordinates(table, order[1:], room)[0]) > 1:
            order = order[1:]  # The index of a data frame.
    coordinates, fit = _coordinates(table, order, room)
    is_known = height is not None
    if named := [i for i in order if names and names[i] in HEIGHTS and not is_known][:1]:
        others, better = _coordinates(table, [i for i in order if i not in named], False)
        if named[0] in coordinates and (
            table.is_headed or (better, len(others)) > (fit, len(coordinates))
        ):
            coordinates, fit, height = others, better, named[0]
    rest = [i for i in order if i not in coordinates]

    if len(coordinates) == 1:
        may_be_matrix = dimensions == 2 or (dimensions is None and len(order) > 2)
        if may_be_matrix and height is None and not (doubt := _why_no_matrix(table)):
            return []
        if dimensions in (2, 3):
            doubt = doubt if dimensions == 2 and height is None else _why_no_grid(table, dimensions)
            raise ValueError(f"{doubt}. {_IF_MATRIX}")
        _check_profile(table, coordinates[0], fit, rest, is_named=height is not None)
    return [*coordinates, _height(table, names, coordinates, rest) if height is None else height]


def _coordinates(table: Table, order: list[int], room: int) -> tuple[list[int], _Fit]:
    """As many of the first columns as form a grid, or else the very first."""
    choices = [(_fit(table, order[:d]), d) for d in (2, 3) if d + room <= len(order)]
    fit, d = max(choices, default=(_Fit.NONE, 0))
    return (order[:d], fit) if fit else (order[:1], _fit(table, order[:1]))


def _fit(table: Table, columns: Sequence[int]) -> _Fit:
    values, count = table.numbers[:, columns], len(table.numbers)
    values = values[np.isfinite(values).all(1)]  # A spoilt cell gets its own error later.
    if 2 * len(values) <= count:
        return _Fit.NONE
    axes, cells = lattice(values)
    size, filled = math.prod(map(len, axes)), 0 if cells is None else len(np.unique(cells))
    if min(map(len, axes)) < 2 or 2 * filled < len(values):
        return _Fit.NONE
    if len(axes) > 1:
        if filled == size == len(values):
            return _Fit.FULL
        is_telling = count >= 2 * _BY_CHANCE or table.numbers.shape[1] == len(axes) + 1
        repeats = all(2 * len(axis) <= count + 1 for axis in axes)
        return _Fit.FAIR if is_telling and repeats and filled > 0.8 * len(values) else _Fit.NONE
    steps, gaps = np.diff(values[:, 0]), np.diff(axes[0])
    if even_ends(axes[0]) and (size > 2 or count == 2):
        return _Fit.FULL
    if (steps >= 0).all() or (steps <= 0).all():
        return _Fit.FAIR
    return _Fit.LOOSE if gaps.max() < _RAGGED * gaps.min() else _Fit.NONE


def _height(table: Table, names: list[str], coordinates: list[int], rest: list[int]) -> int:
    """The first column after the coordinates, unless its heading or a true one's says otherwise."""
    likely = [i for i in rest if not names or names[i] != EXTRA] or rest
    named = [i for i in likely if table.is_headed and names[i] in HEIGHTS]
    first, *others = named or likely
    varied = [i for i in others if not is_level(table.numbers[:, i])]
    if varied and not named and is_level(table.numbers[:, first]):
        raise _two_readings([*coordinates, first], [*coordinates, varied[0]])
    return first


def _check_profile(table: Table, column: int, fit: _Fit, rest: list[int], is_named: bool) -> None:
    """Refuse a column that is no coordinate, or is not the only one that could be."""
    clocks = [i for i in rest if _rises_evenly(table.numbers[:, i])]
    if fit < _Fit.FAIR and not (is_named and fit):
        table.check([column])
        if clocks:
            raise ValueError(
                f"column {clocks[0] + 1} rises evenly and column {column + 1} does not, "
                f"so {SAMPLES}. "
                f"If it is the coordinate, give columns = {[clocks[0] + 1, column + 1]}"
            )
        if not fit or len(rest) > 1:
            raise ValueError(_why_no_grid(table, len(rest)))
    if (
        clocks[:1] == rest[:1]
        and len(rest) > 1
        and counts(table.numbers[:, column])
        and not is_named
    ):
        raise _two_readings([column, rest[0]], rest[:2])


def _why_no_matrix(table: Table) -> str:
    """What marks a table as one of points or of samples, if anything does."""
    numbers, (rows, width) = table.numbers, table.numbers.shape
    if (
        table.is_headed
        and len({name.rstrip("0123456789") for name in names_of(table.headings)}) > 1
    ):
        rows = max(rows, _BY_CHANCE * (rows > 2))  # Headings that are not just numbered.
    with np.errstate(all="ignore"):
        for side in (numbers, numbers[:, ::-1]) if rows >= _BY_CHANCE else ():
            if _rises_evenly(side[:, 0]) and not _is_like_its_neighbours(side):
                return _why_no_grid(table, 2)
        likeness = (
            np.abs(np.diagonal(np.corrcoef(numbers.T), 1)) if width <= _NARROW else np.ones(1)
        )
    is_tall = width <= _NARROW and rows > 3 * width
    return (
        _why_no_grid(table, 2)
        if (is_tall and np.any(likeness < 0.5)) or _other_grid(table, 2)
        else ""
    )


def _is_like_its_neighbours(numbers: np.ndarray) -> bool:
    """Whether the first column goes on from the next two, as the edge of a smooth matrix does."""
    edge, inner, next_in = numbers[:, 0], numbers[:, 1], numbers[:, :3][:, -1]
    is_one_of_many = _rises_evenly(inner) and _rises_evenly(next_in)
    return is_one_of_many or bool(np.std(edge - (2 * inner - next_in)) < np.std(edge) / 3)


def _other_grid(table: Table, dimensions: int) -> list[int]:
    """Any columns of a narrow table that form a whole, even grid."""
    rows, width = table.numbers.shape
    is_possible = 1 < dimensions < width <= _NARROW and rows > _BY_CHANCE
    for columns in itertools.combinations(range(width), dimensions) if is_possible else ():
        is_whole = _fit(table, columns) == _Fit.FULL
        if is_whole and all(even_ends(axis) for axis in lattice(table.numbers[:, columns])[0]):
            return list(columns)
    return []


def _why_no_grid(table: Table, dimensions: int) -> str:
    rows, width = table.numbers.shape
    if columns := _other_grid(table, dimensions):
        both = [i + 1 for i in (*columns, min({*range(width)} - {*columns}))]
        return f"columns {both[:-1]} form a grid, but do not come first: give columns = {both}"
    for i in (i for i in (0, width - 1) if _rises_evenly(table.numbers[:, i])):
        return (
            f"no {dimensions} columns form a grid, and column {i + 1} rises evenly. So this is a "
            f"profile along one coordinate, or {SAMPLES}"
        )
    return f"its {rows} points lie on no grid: bin scattered points or samples in time first"


def _two_readings(first: list[int], second: list[int]) -> ValueError:
    one, other = ([i + 1 for i in columns] for columns in (first, second))
    return ValueError(
        f"it can be read in two ways. Give columns = {one} or columns = {other}: the coordinates, "
        "and then the height"
    )


def _rises_evenly(values: np.ndarray) -> bool:
    """Or falls."""
    if len(values) < 3 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool(((steps > 0).all() or (steps < 0).all()) and even_ends(values))


def is_level(values: np.ndarray) -> bool:
    """Whether all values are equal."""
    return bool(np.all(values == values[0]))
