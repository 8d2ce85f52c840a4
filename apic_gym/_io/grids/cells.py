"""Tables of numbers in text, below whatever titles and headings they come."""

import array
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.grids.headings import fitting, named_columns, names_of
from apic_gym._io.grids.notes import without_notes
from apic_gym._io.grids.rows import REMARK, Row, Rows, find_separator, is_data, split_rows
from apic_gym._io.messages import quoted
from apic_gym._io.numbers import MISSING, TRUTHS, is_like_a_number, number

_WIDEST_POINT = 8  # PLUMED's three coordinates, height and three derivatives fit.
_LONGEST_HEAD = 1000  # Rows of text, among which headings are looked for.
_LOOKED_AHEAD = 100  # Rows, for one that fills all the columns.
_MOST_TABLES = 20  # A file with more is a series of frames, and reading them all would be slow.
_GAP = re.compile(rf"|{MISSING}")


class Table(NamedTuple):
    """Rows of numbers, with NaN for a cell that holds none. Unused columns need not be sound.

    Attributes:
        lines: the line of each row.
        headings: one for each column, or none. They may be the words of a title.
        is_headed: whether they are cells of the table itself, and so no title or remark.
        above, above_line: the row of text just above the numbers, and its line.
        faults: for a column, what to say of its first cell without a number. Under None, the same
            for the first row that is short.
        noun: what a line is called.
    """

    numbers: np.ndarray
    lines: Sequence[int]
    headings: list[str]
    is_headed: bool
    above: list[str]
    above_line: int
    faults: dict[int | None, str]
    noun: str = "line"

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Table":
        """The table of an array's rows."""
        return cls(numbers, range(len(numbers)), [], False, [], 0, {}, "row")

    def check(self, columns: Sequence[int] | None = None) -> None:
        """Raise the first fault in these columns, or anywhere."""
        for column, fault in self.faults.items():
            if columns is None or column in columns:
                raise ValueError(fault)

    def is_text(self, column: int) -> bool:
        """Whether a column holds words, and no number at all."""
        return column in self.faults and bool(np.isnan(self.numbers[:, column]).all())


def read(text: str, allow_gaps: bool = False) -> Table:
    """The one table in a program's output, whose headings are remarks or were read elsewhere."""
    table, *others = read_all(text, allow_gaps=allow_gaps)
    if others:
        raise several_tables([table, *others])
    if table.above and not REMARK.match(table.above[0]):
        numbers = sum(number(cell) is not None for cell in table.above)
        # Such output has no numbers as headings, so this is a first row with a fault in it.
        if max(table.numbers.shape[1] - 1, 2) <= numbers < len(table.above):
            raise _first_fault(table.above_line, table.above)
    return table


def read_all(text: str, wanted: Sequence[str] = (), allow_gaps: bool = False) -> list[Table]:
    """The tables in a text. Lines of words between rows of numbers begin a new table.

    Args:
        wanted: names of columns. A row that holds them all is the headings.
        allow_gaps: whether a cell may be empty or say "N/A", and then counts as NaN. Such a
            table may also flag its gaps with "true" and "false", which count as 1 and 0.
    """
    tables: list[Table] = []
    while len(tables) < _MOST_TABLES:
        table, next_line = _first_table(text, wanted, allow_gaps)
        tables.append(table)
        if not next_line:
            break
        text = "\n" * (next_line - 1) + text.split("\n", next_line - 1)[-1]
    return tables


def several_tables(tables: Sequence[Table], remedy: str = "") -> ValueError:
    """The error for a file that should hold one table."""
    lines = ", ".join(str(table.lines[0]) for table in tables[:5]) + ", …" * (len(tables) > 5)
    return ValueError(
        f"it holds several tables, which begin on lines {lines}: keep one{remedy}. If the text "
        "between them is a remark within one table, start it with #"
    )


def _first_table(text: str, wanted: Sequence[str], allow_gaps: bool) -> tuple[Table, int]:
    """Skip titles, remarks and empty rows. Also return the line of any further table's title."""
    separator = find_separator(text)
    rows = without_notes(split_rows(text, separator), separator)
    above, named, (line, cells) = _head(rows, wanted)
    margin = 0 if named else next(i for i, cell in enumerate(cells) if cell)
    if (
        len(above[1]) < 2 <= len(cells) - margin
        and separator
        and not REMARK.match("".join(above[1]))
    ):
        above = 0, []
    if margin and all(number(cell) is not None for cell in cells[margin:]):
        below = next(rows, None)
        if below and any(below[1][:margin]):  # Coordinates, beside an empty corner.
            above, (line, cells), margin = (line, cells), below, margin - 1
        elif below:
            rows = itertools.chain([below], rows)
    is_spoilt = len(above[1]) == len(cells) and _is_spoilt_data(above[1][margin:])
    if is_spoilt and None in map(number, above[1][margin:]):
        raise _first_fault(*above, margin)

    top_line, top = named or above
    is_headed = bool(separator and top) and not REMARK.match(top[0])
    first = [(line, cells), *itertools.islice(rows, _LOOKED_AHEAD)]
    # A row's last cells may be empty.
    is_wider = (
        is_headed
        and len(top) > len(cells)
        and (named or len(top) in (len(row) for _, row in first))
    )
    width = len(top) if is_wider else len(cells)
    headings = fitting(_line(text, top_line), top[margin:], width - margin) if top else []
    is_headed = is_headed and len(top) == width and bool(headings)
    body = _Body(itertools.chain(first, rows), named[1] if named else [])
    even = _even_rows(iter(body), margin, width, separator, is_headed)
    numbers, lines, faults = _convert(even, margin, width, line, allow_gaps)
    table = Table(numbers, lines, headings, is_headed, above[1][margin:], above[0], faults)
    return table, body.next_title


class _Body:
    """The rows of one table, without the text below it or any repetition of its headings.

    Attributes:
        next_title: once the rows are used up, the line at which a further table begins, or 0.
    """

    def __init__(self, rows: Rows, headings: list[str]) -> None:
        self._rows, self._headings, self.next_title = rows, headings, 0

    def __iter__(self) -> Iterator[Row]:
        first = next(self._rows)
        yield first
        usual = sum(map(is_like_a_number, first[1]))
        text_line = 0
        for line, cells in self._rows:
            if REMARK.match(cells[0]) or cells == self._headings:
                continue
            if usual > 1 and _is_words(cells, usual):
                text_line = text_line or line
            elif not text_line:
                yield line, cells
            elif is_data(cells):
                self.next_title = text_line
                return
            elif len(cells) == len(first[1]):  # A row with a label or a fault, after a stray line.
                raise ValueError(
                    f"line {text_line} holds words in the middle of the table: start it with #"
                )


def _is_words(cells: list[str], usual: int) -> bool:
    """Whether a row is text, and not a row of `usual` numbers with one of them spoilt."""
    if is_like_a_number(next(filter(None, cells))) or re.match(r"\W*\d", cells[0]):
        return False
    return sum(map(is_like_a_number, cells)) < usual - 1


def _head(rows: Rows, wanted: Sequence[str]) -> tuple[Row, Row | None, Row]:
    """The last row of text, the last that names the columns, and the first row of numbers."""
    above: Row = 0, []
    named = None
    for count, (line, cells) in enumerate(rows):
        if is_data(cells):
            return above, named, (line, cells)
        words = {word.lower() for cell in cells for word in (cell, name_and_unit(cell)[0])}
        is_wanted = bool(wanted) and {name.lower() for name in wanted} <= words
        if count < _LONGEST_HEAD and (is_wanted or named_columns(names_of(cells))):
            named = line, cells
        elif named and not REMARK.match(cells[0]):
            numbers = sum(map(is_like_a_number, cells))
            if numbers and (len(cells) == len(named[1]) or 2 * numbers > len(cells)):
                return above, named, (line, cells)
        above = line, cells
    if above[1] and _is_spoilt_data(above[1]) and None in map(number, above[1]):
        raise _first_fault(*above)
    raise ValueError("it holds no rows of numbers")


def _line(text: str, line: int) -> str:
    return next(itertools.islice(re.finditer(r"(?m)^.*", text), line - 1, None))[0]


def _even_rows(rows: Rows, margin: int, width: int, separator: str | None, is_headed: bool) -> Rows:
    """Refuse a row whose cells may have slipped into other columns."""
    first = 0
    for line, row in rows:
        first = first or line
        if len(row) > width and is_headed:
            raise ValueError(
                f"line {line} has {len(row)} values under {width} headings: remove any thousands "
                "separators, and put quotes around text"
            )
        # Spaces cannot show a gap. But a note at the end may have any number of words.
        has_note = not separator and len(row) > 2 and not is_like_a_number(row[-1])
        if (
            any(row[:margin])
            or (len(row) > width and not has_note)
            or (len(row) < width and not separator and not has_note)
        ):
            raise ValueError(_ragged(line, row, first, width - margin))
        yield line, row[:width]


def _convert(
    rows: Rows, margin: int, width: int, first: int, allow_gaps: bool
) -> tuple[np.ndarray, array.array, dict[int | None, str]]:
    values, lines = array.array("d"), array.array("l")
    faults: dict[int | None, str] = {}
    marks: dict[str, int] = {}  # The first line on which each decimal mark was seen.
    points = 1 if width - margin <= _WIDEST_POINT else width - margin
    for line, row in rows:
        limits.check_grid((len(lines) + 1) * points)
        if len(row) < width:
            faults.setdefault(None, _ragged(line, row, first, width - margin))
        cells = row[margin:] + [""] * (width - len(row))
        try:
            values.extend([*map(float, cells)])
        except ValueError:
            found = [number(cell) for cell in cells]
            if allow_gaps:
                found = [TRUTHS.get(c.lower(), n) for c, n in zip(cells, found, strict=True)]
            values.extend(np.nan if value is None else value for value in found)
            for i in (i for i, value in enumerate(found) if value is None):
                if not (allow_gaps and _GAP.fullmatch(cells[i])):
                    faults.setdefault(i, _fault(line, margin + i, cells[i]))
                cells[i] = ""
        _check_marks("".join(cells), line, marks)
        lines.append(line)
    return np.frombuffer(values).reshape(len(lines), -1), lines, faults


def _ragged(line: int, row: list[str], first: int, width: int) -> str:
    return (
        f"line {line} has {sum(map(bool, row))} values, but line {first} has {width}: "
        "fill each gap, start a remark with #, and keep one table in a file"
    )


def _fault(line: int, column: int, cell: str) -> str:
    what = f"{quoted(cell)} is no plain number" if cell else "it is empty"
    return (
        f"line {line}, column {column + 1}: {what}: give a number without units or thousands "
        "separators, or inf for a place never reached. Start a remark with #"
    )


def _first_fault(line: int, cells: list[str], margin: int = 0) -> ValueError:
    column = next(i for i in range(margin, len(cells)) if number(cells[i]) is None)
    return ValueError(_fault(line, column, cells[column]))


def _is_spoilt_data(cells: list[str]) -> bool:
    """Whether what stands where headings would is a first row of numbers, with a fault in it."""
    if REMARK.match(cells[0]) or cells == ["", "0"]:  # The latter heads a pandas Series.
        return False
    numeric = list(map(is_like_a_number, cells))
    has_a_name = not numeric[0] and not re.search(r"\d[.,]\d", cells[0])  # Unlike "0.5x".
    labels_a_matrix = len(cells) > 2 and has_a_name and all(numeric[1:])
    return 2 * sum(numeric) >= len(cells) and not labels_a_matrix


def _check_marks(numbers: str, line: int, marks: dict[str, int]) -> None:
    for mark in ".,":
        if mark in numbers:
            marks.setdefault(mark, line)
    if len(marks) == 2:
        raise ValueError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} has a point, so "
            "either may mark thousands: use one decimal mark, and no thousands separators"
        )
