"""Finding tables of numbers in a text, and parsing them together with their headings."""

import array
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.grids.headings import columns_from_keywords, heading_keywords, split_headings
from apic_gym._io.grids.notes import strip_notes
from apic_gym._io.grids.rows import COMMENT, Row, Rows, find_separator, is_data, split_rows
from apic_gym._io.messages import short_repr
from apic_gym._io.numbers import BOOLEANS, MISSING, looks_like_number, parse_number

# For the size limit, a row with up to this many columns counts as one grid point, and a wider row
# as a row of a matrix. PLUMED's three coordinates, height and three derivatives fit.
_MAX_POINT_COLUMNS = 8
_MAX_HEADER_ROWS = 1000  # Headings are looked for in this many rows of text.
_LOOKAHEAD_ROWS = 100  # This many rows are searched for one that is as wide as the headings.
_MAX_TABLES = 20  # A file with more is a series of frames, and reading them all would be slow.
_GAP = re.compile(rf"|{MISSING}")


class Table(NamedTuple):
    """A table of numbers, with its headings and the line numbers that error messages need.

    An invalid cell is not an error at once, because its column may never be used. Call `check` on
    the columns that are used.

    Attributes:
        numbers: the values (rows, columns), with NaN for a cell that holds no number.
        lines: the line number of each row in the file.
        headings: one for each column, or an empty list. They may just be the words of a title.
        has_header_row: whether the headings are cells of the table, and not a title or a comment.
        above: the cells of the row of text just above the numbers.
        above_line: the line number of that row.
        cell_errors: maps a column to the error message for its first invalid cell. The key None
            holds the message for the first row that is too short.
        row_noun: the word for a row in error messages, "line" or "row".
    """

    numbers: np.ndarray
    lines: Sequence[int]
    headings: list[str]
    has_header_row: bool
    above: list[str]
    above_line: int
    cell_errors: dict[int | None, str]
    row_noun: str = "line"

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Table":
        """Wrap a 2-D array as a table without headings."""
        return cls(numbers, range(len(numbers)), [], False, [], 0, {}, "row")

    def check(self, columns: Sequence[int] | None = None) -> None:
        """Raise ValueError if one of `columns` has an invalid cell. None checks the whole table."""
        for column, message in self.cell_errors.items():
            if columns is None or column in columns:
                raise ValueError(message)

    def is_text(self, column: int) -> bool:
        """Return whether a column holds only text, without a single number."""
        return column in self.cell_errors and bool(np.isnan(self.numbers[:, column]).all())


def read(text: str, allow_gaps: bool = False) -> Table:
    """Parse the only table in a program's output.

    This is for formats whose headings are in comments, or in a header that the caller has parsed.
    With `allow_gaps`, a cell that is empty or says "N/A" counts as NaN instead of as invalid. A
    text with several tables raises ValueError.
    """
    table, *others = read_all(text, allow_gaps=allow_gaps)
    if others:
        raise several_tables_error([table, *others])
    if table.above and not COMMENT.match(table.above[0]):
        numbers = sum(parse_number(cell) is not None for cell in table.above)
        # These formats never use numbers as headings. So a mostly numeric row above the table is
        # really the first data row, with an invalid cell.
        if max(table.numbers.shape[1] - 1, 2) <= numbers < len(table.above):
            raise _invalid_row_error(table.above_line, table.above)
    return table


def read_all(text: str, wanted: Sequence[str] = (), allow_gaps: bool = False) -> list[Table]:
    """Parse the tables in a text. A line of words between rows of numbers begins a new table.

    At most `_MAX_TABLES` are returned. A text without any row of numbers raises ValueError.

    Args:
        wanted: the column names that the user asked for. A row with all of them is the header row.
        allow_gaps: whether a cell may be empty or say "N/A", and then counts as NaN. Such a table
            may also flag its gaps with "true" and "false", which count as 1 and 0.
    """
    tables: list[Table] = []
    while len(tables) < _MAX_TABLES:
        table, next_line = _first_table(text, wanted, allow_gaps)
        tables.append(table)
        if not next_line:
            break
        # Blank out the lines that were read, so that the rest keep their line numbers.
        text = "\n" * (next_line - 1) + text.split("\n", next_line - 1)[-1]
    return tables


def several_tables_error(tables: Sequence[Table], remedy: str = "") -> ValueError:
    """Return the error for a file with several tables. `remedy` adds to the advice "keep one"."""
    lines = ", ".join(str(table.lines[0]) for table in tables[:5]) + ", …" * (len(tables) > 5)
    return ValueError(
        f"it holds several tables, which begin on lines {lines}: keep one{remedy}. If the text "
        "between them is a comment within one table, start it with #"
    )


def _first_table(text: str, wanted: Sequence[str], allow_gaps: bool) -> tuple[Table, int]:
    """Parse the first table in a text, skipping titles, comments and empty rows.

    Returns the table, and the line number at which the next table's title begins, or 0 if no table
    follows. A row with all the column names in `wanted` is taken as the header row. With
    `allow_gaps`, a cell that is empty or says "N/A" counts as NaN instead of as invalid.
    """
    separator = find_separator(text)
    rows = strip_notes(split_rows(text, separator), separator)
    # A row is a pair of a line number and cells. `above` is the last row of text before the data,
    # and `named_row` is the last row that names the columns, or None.
    above, named_row, (line, cells) = _scan_header(rows, wanted)
    # The margin is the number of empty columns to the left of the table.
    margin = 0 if named_row else next(i for i, cell in enumerate(cells) if cell)
    is_below_title = len(above[1]) < 2 <= len(cells) - margin  # One cell cannot head many columns.
    if is_below_title and separator and not COMMENT.match("".join(above[1])):
        above = 0, []
    if margin and all(parse_number(cell) is not None for cell in cells[margin:]):
        below = next(rows, None)
        if below and any(below[1][:margin]):
            # The first row holds a matrix's x coordinates, after an empty corner cell.
            above = line, cells
            line, cells = below
            margin -= 1
        elif below:
            rows = itertools.chain([below], rows)
    is_malformed = len(above[1]) == len(cells) and _is_malformed_data_row(above[1][margin:])
    if is_malformed and None in map(parse_number, above[1][margin:]):
        raise _invalid_row_error(*above, margin)

    header_line, header = named_row or above
    has_header_row = bool(separator and header) and not COMMENT.match(header[0])
    first_rows = [(line, cells), *itertools.islice(rows, _LOOKAHEAD_ROWS)]
    # The first data row may end in empty cells, and then the header row gives the true width.
    is_header_wider = (
        has_header_row
        and len(header) > len(cells)
        and (named_row or len(header) in (len(row) for _, row in first_rows))
    )
    width = len(header) if is_header_wider else len(cells)
    headings: list[str] = []
    if header:
        headings = split_headings(_get_line(text, header_line), header[margin:], width - margin)
    has_header_row = has_header_row and len(header) == width and bool(headings)
    body = _DataRows(itertools.chain(first_rows, rows), named_row[1] if named_row else [])
    checked_rows = _check_row_widths(iter(body), margin, width, separator, has_header_row)
    numbers, lines, cell_errors = _parse_rows(checked_rows, margin, width, line, allow_gaps)
    table = Table(
        numbers, lines, headings, has_header_row, above[1][margin:], above[0], cell_errors
    )
    return table, body.next_title


class _DataRows:
    """An iterator over one table's data rows, which skips comments and repeated header rows.

    Iteration ends at the text below the table.

    Attributes:
        next_title: after iteration, the line number at which the next table's title begins, or 0 if
            no table follows.
    """

    def __init__(self, rows: Rows, headings: list[str]) -> None:
        self._rows = rows
        self._headings = headings
        self.next_title = 0

    def __iter__(self) -> Iterator[Row]:
        first = next(self._rows)
        yield first
        numbers_per_row = sum(map(looks_like_number, first[1]))
        text_line = 0  # The first line of words after the data began, or 0.
        for line, cells in self._rows:
            if COMMENT.match(cells[0]) or cells == self._headings:
                continue
            if numbers_per_row > 1 and _is_text_row(cells, numbers_per_row):
                text_line = text_line or line
            elif not text_line:
                yield line, cells
            elif is_data(cells):
                self.next_title = text_line
                return
            elif len(cells) == len(first[1]):  # The table goes on, with a labelled or invalid row.
                raise ValueError(
                    f"line {text_line} holds words in the middle of the table: start it with #"
                )


def _is_text_row(cells: list[str], numbers_per_row: int) -> bool:
    """Return whether a row is text, as opposed to a data row with one invalid cell.

    `numbers_per_row` is how many numbers a data row of this table has.

    With three numbers to a row, ["Run", "2"] is text, and ["oops", "1.0", "2.5"] is data.
    """
    if looks_like_number(next(filter(None, cells))) or re.match(r"\W*\d", cells[0]):
        return False
    return sum(map(looks_like_number, cells)) < numbers_per_row - 1


def _scan_header(rows: Rows, wanted: Sequence[str]) -> tuple[Row, Row | None, Row]:
    """Consume `rows` up to and including the first data row, and return three rows.

    They are the last row of text (line 0 and no cells if there is none), the last row that names
    the columns (or None), and the first data row. A row names the columns if it has all the
    `wanted` names, or standard ones such as x, y and energy.

    Each row is a pair of its line number and its cells. If no data row comes, ValueError is raised.
    """
    above: Row = 0, []
    named_row = None
    for count, (line, cells) in enumerate(rows):
        if is_data(cells):
            return above, named_row, (line, cells)
        words = {word.lower() for cell in cells for word in (cell, name_and_unit(cell)[0])}
        is_wanted = bool(wanted) and {name.lower() for name in wanted} <= words
        if count < _MAX_HEADER_ROWS and (
            is_wanted or columns_from_keywords(heading_keywords(cells))
        ):
            named_row = line, cells
        elif named_row and not COMMENT.match(cells[0]):
            # Below the headings, a data row may also begin with a label or an invalid cell.
            numbers = sum(map(looks_like_number, cells))
            if numbers and (len(cells) == len(named_row[1]) or 2 * numbers > len(cells)):
                return above, named_row, (line, cells)
        above = line, cells
    if above[1] and _is_malformed_data_row(above[1]) and None in map(parse_number, above[1]):
        raise _invalid_row_error(*above)
    raise ValueError("it holds no rows of numbers")


def _get_line(text: str, line: int) -> str:
    """Return the line of `text` with this line number, counted from 1."""
    return next(itertools.islice(re.finditer(r"(?m)^.*", text), line - 1, None))[0]


def _check_row_widths(
    rows: Rows, margin: int, width: int, separator: str | None, has_header_row: bool
) -> Rows:
    """Yield the rows cut to `width` cells, refusing any whose cells may be in the wrong columns.

    The first `margin` cells of each row must be empty. A short row is allowed if the table has an
    explicit `separator`, because its missing cells are then known to be the last ones.
    """
    first_line = 0
    for line, row in rows:
        first_line = first_line or line
        if len(row) > width and has_header_row:
            raise ValueError(
                f"line {line} has {len(row)} values under {width} headings: remove any thousands "
                "separators, and put quotes around text"
            )
        # With spaces as separators, an empty cell is invisible, so every row must be complete.
        # The exception is a row that ends in a note, which may have any number of words.
        has_note = not separator and len(row) > 2 and not looks_like_number(row[-1])
        if (
            any(row[:margin])
            or (len(row) > width and not has_note)
            or (len(row) < width and not separator and not has_note)
        ):
            raise ValueError(_row_length_message(line, row, first_line, width - margin))
        yield line, row[:width]


def _parse_rows(
    rows: Rows, margin: int, width: int, first_line: int, allow_gaps: bool
) -> tuple[np.ndarray, array.array, dict[int | None, str]]:
    """Parse rows of cells into the `numbers`, `lines` and `cell_errors` of a `Table`.

    Returns the numbers (rows, columns), each row's line number, and a dict from a column to the
    error message for its first invalid cell. An invalid cell becomes NaN and does not raise, since
    its column may never be used. A short row is padded with NaN, and its message has the key None.

    Only the columns from `margin` up to `width` are kept. `first_line` is the line number of the
    first row, for error messages. With `allow_gaps`, a cell may be empty, "N/A", "true" or "false".
    """
    values, lines = array.array("d"), array.array("l")
    cell_errors: dict[int | None, str] = {}
    marks: dict[str, int] = {}  # The first line on which each decimal mark was seen.
    points_per_row = 1 if width - margin <= _MAX_POINT_COLUMNS else width - margin
    for line, row in rows:
        limits.check_grid((len(lines) + 1) * points_per_row)
        if len(row) < width:
            cell_errors.setdefault(None, _row_length_message(line, row, first_line, width - margin))
        cells = row[margin:] + [""] * (width - len(row))
        try:
            values.extend([*map(float, cells)])
        except ValueError:
            found = [parse_number(cell) for cell in cells]
            if allow_gaps:
                found = [BOOLEANS.get(c.lower(), n) for c, n in zip(cells, found, strict=True)]
            values.extend(np.nan if value is None else value for value in found)
            for i in (i for i, value in enumerate(found) if value is None):
                if not (allow_gaps and _GAP.fullmatch(cells[i])):
                    cell_errors.setdefault(i, _invalid_cell_message(line, margin + i, cells[i]))
                cells[i] = ""  # A point or a comma in text is not a decimal mark.
        _check_decimal_marks("".join(cells), line, marks)
        lines.append(line)
    return np.frombuffer(values).reshape(len(lines), -1), lines, cell_errors


def _row_length_message(line: int, row: list[str], first_line: int, width: int) -> str:
    """Return the error message for a row whose length differs from that of the first row."""
    return (
        f"line {line} has {sum(map(bool, row))} values, but line {first_line} has {width}: "
        "fill each gap, start a comment with #, and keep one table in a file"
    )


def _invalid_cell_message(line: int, column: int, cell: str) -> str:
    """Return the error message for a cell that holds no number. `column` counts from 0."""
    what = f"{short_repr(cell)} is no plain number" if cell else "it is empty"
    return (
        f"line {line}, column {column + 1}: {what}: give a number without units or thousands "
        "separators, or inf for a place never reached. Start a comment with #"
    )


def _invalid_row_error(line: int, cells: list[str], margin: int = 0) -> ValueError:
    """Return the error for a row's first cell without a number, skipping `margin` cells."""
    column = next(i for i in range(margin, len(cells)) if parse_number(cells[i]) is None)
    return ValueError(_invalid_cell_message(line, column, cells[column]))


def _is_malformed_data_row(cells: list[str]) -> bool:
    """Return whether a row in the position of the headings is really a malformed data row.

    The row counts as data if at least half of its cells look like numbers. The exception is a name
    followed only by numbers, which is the row of x coordinates above a matrix.
    """
    if COMMENT.match(cells[0]) or cells == ["", "0"]:  # pandas writes ",0" above a Series.
        return False
    numeric = list(map(looks_like_number, cells))
    has_a_name = not numeric[0] and not re.search(r"\d[.,]\d", cells[0])  # Unlike "0.5x".
    labels_a_matrix = len(cells) > 2 and has_a_name and all(numeric[1:])
    return 2 * sum(numeric) >= len(cells) and not labels_a_matrix


def _check_decimal_marks(numbers: str, line: int, marks: dict[str, int]) -> None:
    """Raise ValueError if a table uses both the point and the comma in its numbers.

    `numbers` is the joined text of one row's numbers. `marks` maps each decimal mark to the first
    line on which it was seen, and is updated in place.
    """
    for mark in ".,":
        if mark in numbers:
            marks.setdefault(mark, line)
    if len(marks) == 2:
        raise ValueError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} has a point, so "
            "either may mark thousands: use one decimal mark, and no thousands separators"
        )
