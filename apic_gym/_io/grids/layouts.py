"""Deciding whether a table is a matrix of heights or a list of points, and which column is which.

In a list of points, each row has the coordinates and the height. A "profile" is such a list with
one coordinate. The decision rests mainly on the numbers, because what looks like a row of headings
may be a title. If two interpretations remain, the error message names both.
"""

import enum
import itertools
import math
from collections.abc import Sequence

import numpy as np

from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.grid import TIME_SERIES_MESSAGE, Grid, ReadOptions, is_time
from apic_gym._io.grids.headings import (
    AUXILIARY,
    HEIGHT_KEYWORDS,
    columns_from_keywords,
    heading_keywords,
    resolve_columns,
)
from apic_gym._io.grids.points import (
    from_points,
    infer_lattice,
    locate_first_gap,
    uniform_axis_ends,
)
from apic_gym._io.grids.quantities import is_probability

# A list of points has at most this many columns, unless it holds repeated runs.
_MAX_POINT_COLUMNS = 8
# With fewer rows than this, a column may be evenly spaced by chance. With fewer than twice as many,
# the rows may nearly fill a grid by chance.
_MIN_SIGNIFICANT_ROWS = 5
# Unordered values whose spacings differ by more than this factor are samples, and not coordinates.
_MAX_SPACING_RATIO = 100
_MATRIX_HINT = 'If it is a matrix of heights, give columns = "matrix"'


class _CoordinateFit(enum.IntEnum):
    """How much a set of columns looks like the coordinates of a grid."""

    NONE = 0
    LOOSE = 1  # One column of mostly distinct values, in no order.
    FAIR = 2  # One monotonic column, or several that form a grid with holes.
    FULL = 3  # One evenly spaced column, or several that form a complete grid.


def table_to_grid(table: Table, options: ReadOptions) -> Grid:
    """Convert a table to a grid, reading it as a matrix of heights or as a list of points.

    In a matrix, every cell is a height, and the resulting grid has no coordinates. In a list of
    points, each row holds the coordinates and the height. The user's choice, `options.columns`,
    takes precedence, and whatever it leaves open is inferred from the table. An ambiguous table
    raises ValueError.
    """
    width = table.numbers.shape[1]
    if options.columns == ("matrix",) or (1 in table.numbers.shape and len(options.columns) < 2):
        return _read_matrix(table)
    chosen = resolve_columns(options.columns, table.headings, width)
    columns = chosen if len(chosen) > 1 else _infer_columns(table, options.dimensions, *chosen)
    if not columns:
        return _read_matrix(table)
    table.check(columns)
    labels = tuple(table.headings[i] for i in columns) if table.headings else ()
    if not options.columns and {*heading_keywords(labels[:-1])} & {*HEIGHT_KEYWORDS}:
        labels = ()  # A coordinate cannot be called "energy", so the headings were a title.
    points = table.numbers[:, columns]
    for column, heading in enumerate(table.headings):
        if column not in columns and is_probability(heading):
            # A height of 0 with a count or probability of 0 marks a bin that was never sampled.
            points[(points[:, -1] == 0) & (table.numbers[:, column] == 0), -1] = np.inf
    grid = from_points(points, table.lines, table.row_noun)
    return grid._replace(labels=labels, columns=tuple(i + 1 for i in columns))


def is_row_index(values: np.ndarray) -> bool:
    """Return whether `values` are row numbers: consecutive integers from 0 or 1, in any order."""
    return any(np.array_equal(np.sort(values), np.arange(len(values)) + i) for i in (0, 1))


def _read_matrix(table: Table) -> Grid:
    """Read every cell of the table as a height. The resulting grid has no coordinates."""
    table.check()
    gap = locate_first_gap(table.numbers, table.lines, table.row_noun)
    return Grid(table.numbers.squeeze(), gap=gap)


def _infer_columns(table: Table, dimensions: int | None, height: int | None = None) -> list[int]:
    """Return the columns of the coordinates and then the height, or [] if the table is a matrix.

    `dimensions` is the expected number of coordinates, and `height` is the column that the user
    chose for the height. Either may be None. The headings are tried first, and then the values. A
    column headed as the time raises ValueError, since the table is then probably a trajectory,
    unless other columns form a full grid.
    """
    names = heading_keywords(table.headings)
    columns = _columns_by_heading(table, names) if height is None else []
    if not columns:
        columns = _columns_by_values(table, names, dimensions, height)
    times = [i for i, heading in enumerate(table.headings) if is_time(heading)]
    if times and (
        not columns
        or {*times} & {*columns}
        or _rate_coordinates(table, columns[:-1]) < _CoordinateFit.FULL
    ):
        raise ValueError(
            f"column {times[0] + 1} is the time, so {TIME_SERIES_MESSAGE}. If not, give columns"
        )
    return columns


def _columns_by_heading(table: Table, names: list[str]) -> list[int]:
    """Return the columns whose headings name the coordinates and the height, in that order.

    `names` holds each heading reduced to a keyword, such as "x" or "energy". The result is empty if
    the headings are unclear, or if the numbers contradict them.
    """
    columns = columns_from_keywords(names)
    if not columns:
        return []
    coordinates = columns[:-1]
    fit = _rate_coordinates(table, coordinates)
    is_height_named = names[columns[-1]] in (*HEIGHT_KEYWORDS, "z")
    if len(columns) > 2 and fit < _CoordinateFit.FAIR and not is_height_named:
        return []  # For example "x, y, error", where y is the height and not a coordinate.
    leading = list(range(len(coordinates)))
    # A title or a comment may mention x and y by chance, so the values must support its order.
    is_supported = sorted(coordinates) == leading or fit > _rate_coordinates(table, leading)
    return columns if table.has_header_row or is_supported else []


def _columns_by_values(
    table: Table, names: list[str], dimensions: int | None, height: int | None
) -> list[int]:
    """Infer the columns of the coordinates and the height from the values, or [] for a matrix.

    In a matrix, every cell is a height. Otherwise the coordinates are the leading numeric columns
    that best form a grid, after any column of row numbers. `names` holds each heading reduced to a
    keyword, such as "energy". `dimensions` is the expected number of coordinates and `height` the
    index of the user's column of heights, and either may be None. A table that fits neither layout
    raises ValueError.
    """
    candidates = [i for i in range(table.numbers.shape[1]) if i != height and not table.is_text(i)]
    reserved = int(height is None)  # The number of columns to leave over for the height.
    if len(candidates) <= reserved:
        table.check()  # Too few columns hold numbers, so report the first invalid cell.
    if len(candidates) > 1 + reserved and is_row_index(table.numbers[:, candidates[0]]):
        has_index_heading = names[:1] in ([""], ["unnamed"], ["index"], ["bin"], ["i"])
        if has_index_heading or len(_leading_coordinates(table, candidates[1:], reserved)[0]) > 1:
            candidates = candidates[1:]  # The index of a data frame.
    # `fit` scores how well the coordinates form a grid. A higher score is better.
    coordinates, fit = _leading_coordinates(table, candidates, reserved)
    # A column with a heading such as "energy" may come first, and be mistaken for a coordinate.
    named = [i for i in candidates if names and names[i] in HEIGHT_KEYWORDS]
    if named and height is None:
        remaining = [i for i in candidates if i != named[0]]
        others, other_fit = _leading_coordinates(table, remaining, 0)
        is_better = (other_fit, len(others)) > (fit, len(coordinates))
        if named[0] in coordinates and (table.has_header_row or is_better):
            coordinates, fit, height = others, other_fit, named[0]
    rest = [i for i in candidates if i not in coordinates]

    # With a single coordinate, the table is a matrix or else a profile: the heights along one axis.
    if len(coordinates) == 1:
        may_be_matrix = dimensions == 2 or (dimensions is None and len(candidates) > 2)
        if may_be_matrix and height is None:
            reason = _why_no_matrix(table)
            if not reason:
                return []
        if dimensions in (2, 3):
            if dimensions == 3 or height is not None:
                reason = _why_no_grid(table, dimensions)
            raise ValueError(f"{reason}. {_MATRIX_HINT}")
        _check_profile(table, coordinates[0], fit, rest, is_height_known=height is not None)
    if height is None:
        height = _choose_height_column(table, names, coordinates, rest)
    return [*coordinates, height]


def _leading_coordinates(
    table: Table, candidates: list[int], reserved: int
) -> tuple[list[int], _CoordinateFit]:
    """Return the first two or three `candidates` if they form a grid, or else just the first.

    `candidates` are indices of the table's columns, and the last `reserved` of them (0 or 1) are
    left over for the height. The second result rates how much the chosen columns look like the
    coordinates of a grid.
    """
    choices = [
        (_rate_coordinates(table, candidates[:d]), d)
        for d in (2, 3)
        if d + reserved <= len(candidates)
    ]
    fit, d = max(choices, default=(_CoordinateFit.NONE, 0))
    if fit:
        return candidates[:d], fit
    return candidates[:1], _rate_coordinates(table, candidates[:1])


def _rate_coordinates(table: Table, columns: Sequence[int]) -> _CoordinateFit:
    """Rate how much the values in `columns` look like the coordinates of a grid.

    FULL means one evenly spaced column, or several columns that form a complete grid. FAIR means
    one monotonic column, or several that form a grid with holes. LOOSE means one column of mostly
    distinct values in no order. Anything else is NONE.
    """
    values, count = table.numbers[:, columns], len(table.numbers)
    values = values[np.isfinite(values).all(1)]  # An invalid cell gets its own error later.
    if 2 * len(values) <= count:
        return _CoordinateFit.NONE
    # The distinct coordinates on each axis, and the index of each row's cell in that grid.
    axes, cells = infer_lattice(values)
    size = math.prod(map(len, axes))
    filled = 0 if cells is None else len(np.unique(cells))
    if min(map(len, axes)) < 2 or 2 * filled < len(values):
        return _CoordinateFit.NONE
    if len(axes) > 1:
        if filled == size == len(values):
            return _CoordinateFit.FULL
        # A grid with holes needs enough rows to rule out chance, unless just one column is left
        # for the height. Each coordinate must repeat, and few points may be duplicates.
        has_one_column_left = table.numbers.shape[1] == len(axes) + 1
        is_significant = count >= 2 * _MIN_SIGNIFICANT_ROWS or has_one_column_left
        repeats = all(2 * len(axis) <= count + 1 for axis in axes)
        is_grid = is_significant and repeats and filled > 0.8 * len(values)
        return _CoordinateFit.FAIR if is_grid else _CoordinateFit.NONE
    steps, gaps = np.diff(values[:, 0]), np.diff(axes[0])
    if uniform_axis_ends(axes[0]) and (size > 2 or count == 2):
        return _CoordinateFit.FULL
    if (steps >= 0).all() or (steps <= 0).all():
        return _CoordinateFit.FAIR
    has_similar_gaps = gaps.max() < _MAX_SPACING_RATIO * gaps.min()
    return _CoordinateFit.LOOSE if has_similar_gaps else _CoordinateFit.NONE


def _choose_height_column(
    table: Table, names: list[str], coordinates: list[int], rest: list[int]
) -> int:
    """Choose the column of the height from `rest`, the columns that are not coordinates.

    `names` holds each heading reduced to a keyword. A column with a heading such as "energy" is
    preferred. Otherwise the height is the first column whose heading does not name an error, a
    count or the like. If that column is constant and a later one is not, the table is ambiguous,
    and ValueError is raised.
    """
    # If every column is an error, a count or the like, any of them may be the height.
    likely = [i for i in rest if not names or names[i] != AUXILIARY] or rest
    named = [i for i in likely if table.has_header_row and names[i] in HEIGHT_KEYWORDS]
    first, *others = named or likely
    varied = [i for i in others if not is_constant(table.numbers[:, i])]
    if varied and not named and is_constant(table.numbers[:, first]):
        raise _ambiguous_columns_error([*coordinates, first], [*coordinates, varied[0]])
    return first


def _check_profile(
    table: Table, column: int, fit: _CoordinateFit, rest: list[int], is_height_known: bool
) -> None:
    """Raise ValueError unless `column` is clearly the coordinate of a one-dimensional grid.

    `fit` rates `column` as a coordinate, and `rest` lists the other numeric columns. An evenly
    spaced column among these may be the time of a series, or the true coordinate. The check is more
    lenient if the column of the height is already known: the coordinate may then be in any order.
    """
    even_columns = [i for i in rest if _is_evenly_spaced(table.numbers[:, i])]
    if fit < _CoordinateFit.FAIR and not (is_height_known and fit):
        table.check([column])
        if even_columns:
            raise ValueError(
                f"column {even_columns[0] + 1} rises evenly and column {column + 1} does not, "
                f"so {TIME_SERIES_MESSAGE}. "
                f"If it is the coordinate, give columns = {[even_columns[0] + 1, column + 1]}"
            )
        if not fit or len(rest) > 1:
            raise ValueError(_why_no_grid(table, len(rest)))
    # Row numbers followed by an evenly spaced column: either could be the coordinate.
    is_next_even = len(rest) > 1 and even_columns[:1] == rest[:1]
    if is_next_even and is_row_index(table.numbers[:, column]) and not is_height_known:
        raise _ambiguous_columns_error([column, rest[0]], rest[:2])


def _why_no_matrix(table: Table) -> str:
    """Return a message on why the table is not a matrix of heights, or "" if it may be one.

    Three things count against a matrix: an evenly spaced first or last column that is unlike its
    neighbours, a tall and narrow table with weakly correlated adjacent columns, and two columns
    that form a grid.
    """
    numbers, (rows, width) = table.numbers, table.numbers.shape
    # Headings that differ by more than a number, unlike "V1, V2, V3", suggest a list of points.
    # Even spacing then counts as evidence from three rows on.
    stems = {name.rstrip("0123456789") for name in heading_keywords(table.headings)}
    if table.has_header_row and len(stems) > 1:
        rows = max(rows, _MIN_SIGNIFICANT_ROWS * (rows > 2))
    with np.errstate(all="ignore"):
        for side in (numbers, numbers[:, ::-1]) if rows >= _MIN_SIGNIFICANT_ROWS else ():
            if _is_evenly_spaced(side[:, 0]) and not _is_smooth_edge(side):
                return _why_no_grid(table, 2)
        correlations = (
            np.abs(np.diagonal(np.corrcoef(numbers.T), 1))
            if width <= _MAX_POINT_COLUMNS
            else np.ones(1)
        )
    is_tall = width <= _MAX_POINT_COLUMNS and rows > 3 * width
    if (is_tall and np.any(correlations < 0.5)) or _find_grid_columns(table, 2):
        return _why_no_grid(table, 2)
    return ""


def _is_smooth_edge(numbers: np.ndarray) -> bool:
    """Return whether the first column continues the next two, like the edge of a smooth matrix.

    This holds if the first column is close to the linear extrapolation of the second and third, or
    if the second and third are both evenly spaced. With two columns, the second serves as both.
    """
    edge, second, third = numbers[:, 0], numbers[:, 1], numbers[:, :3][:, -1]
    are_both_even = _is_evenly_spaced(second) and _is_evenly_spaced(third)
    return are_both_even or bool(np.std(edge - (2 * second - third)) < np.std(edge) / 3)


def _find_grid_columns(table: Table, dimensions: int) -> list[int]:
    """Return any `dimensions` columns that form a complete, evenly spaced grid, or [] if none do.

    Only narrow tables are searched, since every combination of columns is tried.
    """
    rows, width = table.numbers.shape
    is_possible = 1 < dimensions < width <= _MAX_POINT_COLUMNS and rows > _MIN_SIGNIFICANT_ROWS
    for columns in itertools.combinations(range(width), dimensions) if is_possible else ():
        if _rate_coordinates(table, columns) == _CoordinateFit.FULL:
            axes, _ = infer_lattice(table.numbers[:, columns])
            if all(uniform_axis_ends(axis) for axis in axes):
                return list(columns)
    return []


def _why_no_grid(table: Table, dimensions: int) -> str:
    """Return the error message for a table whose first `dimensions` columns form no grid.

    The message names any other columns that do form a grid. Failing that, it points out an evenly
    spaced first or last column, which suggests a 1-D landscape or a time series. Otherwise it says
    that the points are scattered.
    """
    rows, width = table.numbers.shape
    if columns := _find_grid_columns(table, dimensions):
        both = [i + 1 for i in (*columns, min({*range(width)} - {*columns}))]
        return f"columns {both[:-1]} form a grid, but do not come first: give columns = {both}"
    for i in (i for i in (0, width - 1) if _is_evenly_spaced(table.numbers[:, i])):
        return (
            f"no {dimensions} columns form a grid, and column {i + 1} rises evenly. So this is a "
            f"profile along one coordinate, or {TIME_SERIES_MESSAGE}"
        )
    return f"its {rows} points lie on no grid: bin scattered points or samples in time first"


def _ambiguous_columns_error(first: list[int], second: list[int]) -> ValueError:
    """Return the error for a table whose columns could be chosen as `first` or as `second`."""
    one, other = ([i + 1 for i in columns] for columns in (first, second))
    return ValueError(
        f"it can be read in two ways. Give columns = {one} or columns = {other}: the coordinates, "
        "and then the height"
    )


def _is_evenly_spaced(values: np.ndarray) -> bool:
    """Return whether there are at least three values, and they rise or fall in equal steps."""
    if len(values) < 3 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool(((steps > 0).all() or (steps < 0).all()) and uniform_axis_ends(values))


def is_constant(values: np.ndarray) -> bool:
    """Return whether all values are equal."""
    return bool(np.all(values == values[0]))
