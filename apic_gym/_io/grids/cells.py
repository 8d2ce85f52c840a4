"""Rows of numbers in text, with whatever separator, decimal mark and titles they come."""

import array
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.grids.headings import fitting, named_columns, names_of
from apic_gym._io.messages import quoted

# What programs write for a missing value. Spreadsheets' errors, as #DIV/0!, are no remarks.
_MISSING = r"(?:#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[AVD]\b|(?i:n/?a|null|none)\b)"
_REMARK = re.compile(rf'\s*"?(?!{_MISSING})(?:[#%@]|//)')
_LAST_REMARK = re.compile(rf" (?!{_MISSING})#")
_SPOILT_NUMBER = re.compile(rf"{_MISSING}|\W*+\d[\W\deE]*")
_RESPELT = str.maketrans({"−": "-", "–": "-", "∞": "inf", ",": ".", "D": "e", "d": "e", "'": ""})
_WIDEST_POINT = 8  # PLUMED's three coordinates, height and three derivatives fit.

_LONGEST_HEAD = 1000  # Rows of text, among which headings are looked for.
_LOOKED_AHEAD = 100  # Rows, for one that fills all the columns.

Row: TypeAlias = tuple[int, list[str]]  # The number of a line, and its cells.
Rows: TypeAlias = Iterator[Row]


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

    def check(self, columns: Sequence[int] | None = None) -> None:
        """Raise the first fault in these columns, or anywhere."""
        for column, fault in self.faults.items():
            if columns is None or column in columns:
                raise ValueError(fault)

    def is_text(self, column: int) -> bool:
        """Whether a column holds words, and no number at all."""
        return column in self.faults and bool(np.isnan(self.numbers[:, column]).all())


def number(cell: str) -> float | None:
    """The number in a cell, if it holds one."""
    try:
        return float(cell.translate(_RESPELT))
    except ValueError:
        return None


def stream(text: str) -> np.ndarray:
    """All the numbers in a text, wherever its lines break."""
    values = array.array("d")
    for found in re.finditer(r"\S+", text):
        try:
            values.append(float(found[0]))
        except ValueError:
            if (value := number(found[0])) is None:
                raise ValueError(f"{quoted(found[0])} is no number: is the file damaged?") from None
            values.append(value)
    return np.array(values)


def read(text: str, wanted: Sequence[str] = ()) -> Table:
    """Skip titles, remarks and empty rows. A row that holds the `wanted` names is the headings."""
    separator = _separator(text)
    rows = _rows(text, separator)
    above, named, (line, cells) = _head(rows, wanted)
    margin = 0 if named else next(i for i, cell in enumerate(cells) if cell)
    if (
        len(above[1]) < 2 <= len(cells) - margin
        and separator
        and not _REMARK.match("".join(above[1]))
    ):
        above = 0, []
    if margin and all(number(cell) is not None for cell in cells[margin:]):
        below = next(rows, None)
        if below and any(below[1][:margin]):  # Coordinates, beside an empty corner.
            above, (line, cells), margin = (line, cells), below, margin - 1
        elif below:
            rows = itertools.chain([below], rows)
    if len(above[1]) == len(cells) and _is_spoilt_data(above[1][margin:]):
        for column in (i for i in range(margin, len(cells)) if number(above[1][i]) is None):
            raise ValueError(_fault(above[0], column, above[1][column]))

    top_line, top = named or above
    is_headed = bool(separator and top) and not _REMARK.match(top[0])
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
    body = _even_rows(itertools.chain(first, rows), margin, width, separator, is_headed)
    numbers, lines, faults = _convert(body, margin, width, line)
    return Table(numbers, lines, headings, is_headed, above[1][margin:], above[0], faults)


def _head(rows: Rows, wanted: Sequence[str]) -> tuple[Row, Row | None, Row]:
    """The last row of text, the last that names the columns, and the first row of numbers."""
    above: Row = 0, []
    named = None
    for count, (line, cells) in enumerate(rows):
        if _is_data(cells):
            return above, named, (line, cells)
        words = {word.lower() for cell in cells for word in (cell, name_and_unit(cell)[0])}
        is_wanted = bool(wanted) and {name.lower() for name in wanted} <= words
        if count < _LONGEST_HEAD and (is_wanted or named_columns(names_of(cells))):
            named = line, cells
        elif named and not _REMARK.match(cells[0]):
            numbers = sum(map(_is_like_a_number, cells))
            if numbers and (len(cells) == len(named[1]) or 2 * numbers > len(cells)):
                return above, named, (line, cells)
        above = line, cells
    if above[1] and _is_spoilt_data(above[1]):
        for column in (i for i, cell in enumerate(above[1]) if number(cell) is None):
            raise ValueError(_fault(above[0], column, above[1][column]))
    raise ValueError("it holds no rows of numbers")


def _line(text: str, line: int) -> str:
    return next(itertools.islice(re.finditer(r"(?m)^.*", text), line - 1, None))[0]


def _even_rows(rows: Rows, margin: int, width: int, separator: str | None, is_headed: bool) -> Rows:
    """Refuse a row whose cells may have slipped into other columns."""
    first = 0
    for line, row in rows:
        first = first or line
        if row and _REMARK.match(row[0]):
            continue
        if len(row) > width and is_headed:
            raise ValueError(
                f"line {line} has {len(row)} values under {width} headings: remove any thousands "
                "separators, and put quotes around text"
            )
        # Spaces cannot show a gap. But a note at the end may have any number of words.
        has_note = not separator and len(row) > 2 and not _is_like_a_number(row[-1])
        if (
            any(row[:margin])
            or (len(row) > width and not has_note)
            or (len(row) < width and not separator and not has_note)
        ):
            raise ValueError(_ragged(line, row, first, width - margin))
        yield line, row[:width]


def _convert(
    rows: Rows, margin: int, width: int, first: int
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
            values.extend(np.nan if value is None else value for value in found)
            for i in (i for i, value in enumerate(found) if value is None):
                faults.setdefault(i, _fault(line, margin + i, cells[i]))
                cells[i] = ""
        _check_marks("".join(cells), line, marks)
        lines.append(line)
    return np.frombuffer(values).reshape(len(lines), -1), lines, faults


def _ragged(line: int, row: list[str], first: int, width: int) -> str:
    return (
        f"line {line} has {sum(map(bool, row))} values, but line {first} has {width}: "
        "fill each gap, and start a remark with #"
    )


def _fault(line: int, column: int, cell: str) -> str:
    what = f"{quoted(cell)} is no plain number" if cell else "it is empty"
    return (
        f"line {line}, column {column + 1}: {what}: give a number without units or thousands "
        "separators, or inf for a place never reached. Start a remark with #"
    )


def _is_data(cells: list[str]) -> bool:
    numeric = [number(cell) is not None for cell in cells if cell]
    return not _REMARK.match(cells[0]) and numeric[0] and 2 * sum(numeric) >= len(numeric)


def _is_spoilt_data(cells: list[str]) -> bool:
    """Whether what stands where headings would is a first row of numbers, with a fault in it."""
    if _REMARK.match(cells[0]) or cells == ["", "0"]:  # The latter heads a pandas Series.
        return False
    numeric = list(map(_is_like_a_number, cells))
    labels_a_matrix = len(cells) > 2 and not numeric[0] and all(numeric[1:])
    return 2 * sum(numeric) >= len(cells) and not labels_a_matrix


def _is_like_a_number(cell: str) -> bool:
    return number(cell) is not None or bool(_SPOILT_NUMBER.fullmatch(cell))


def _separator(text: str) -> str | None:
    """Judge by the lines that hold nothing but numbers, if any do. None stands for spaces."""
    lines = (line.strip() for line in itertools.islice(io.StringIO(text[:2_000_000]), 1000))
    sample = [line for line in lines if re.search(r"\d", line) and not _REMARK.match(line)]
    numeric = [line for line in sample if re.fullmatch(r"(?i)(?:inf|nan|[\W\de])++", line)]
    sample = numeric or [re.sub(r'"[^"]*"', "_", line) for line in sample]
    for separator in ";\t|,":
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        # Tabs may be mixed with spaces or follow commas, and commas may be decimal marks.
        spaced = any(re.search(r"\d +[-+−]?\d|\d\t\t+[-+−]?\d", line) for line in sample)
        if separator == "\t" and all(",\t" in line for line in sample):
            continue
        return None if spaced and separator in "\t," else separator
    return None


def _rows(text: str, separator: str | None) -> Rows:
    """The cells of each line that has any. Remarks count only above the numbers, as headings."""
    limits.check("lines", text.count("\n"), 2 * limits.GRID_POINTS, "make the grid coarser")
    begun = False
    for line, found in enumerate(re.finditer(r"(?m)^.*", text), 1):
        content = found[0]
        remark = _REMARK.match(content)
        if remark and begun:
            continue
        if not remark:
            content = _LAST_REMARK.split(content, 1)[0] if "#" in content else content
        if '"' in content and len(content) < csv.field_size_limit():
            cells = next(csv.reader([content], delimiter=separator or " ", skipinitialspace=True))
        else:
            cells = content.split(separator)
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            begun = begun or _is_data(cells)
            yield line, cells


def _check_marks(numbers: str, line: int, marks: dict[str, int]) -> None:
    for mark in ".,":
        if mark in numbers:
            marks.setdefault(mark, line)
    if len(marks) == 2:
        raise ValueError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} has a point, so "
            "either may mark thousands: use one decimal mark, and no thousands separators"
        )
