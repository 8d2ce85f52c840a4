"""Rows of numbers in text, with whatever separator, decimal mark and titles they come."""

import array
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from apic_gym._io import limits
from apic_gym._io.messages import quoted

# What programs write for a missing value. Spreadsheets' errors, as #DIV/0!, are no remarks.
_MISSING = r"(?:#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[AVD]\b|(?i:n/?a|null|none)\b)"
_REMARK = re.compile(rf'\s*"?(?!{_MISSING})(?:[#%@]|//)')
_LAST_REMARK = re.compile(rf" (?!{_MISSING})#")
_SPOILT_NUMBER = re.compile(rf"{_MISSING}|\W*+\d[\W\deE]*")
_RESPELT = str.maketrans({"−": "-", "–": "-", "∞": "inf", ",": ".", "D": "e", "d": "e", "'": ""})
_WIDEST_POINT = 8  # PLUMED's three coordinates, height and three derivatives fit.

Rows: TypeAlias = Iterator[tuple[int, list[str]]]
"""The number of each line, and its cells."""


class Table(NamedTuple):
    """The numbers, the line of each row of them, and the row of text just above, with its line."""

    numbers: np.ndarray
    lines: array.array
    headings: list[str]
    headings_line: int


def number(cell: str) -> float | None:
    """The number in a cell, if it holds one."""
    try:
        return float(cell.translate(_RESPELT))
    except ValueError:
        return None


def read(text: str) -> Table:
    """Skip titles, remarks and empty rows, and require all that follows to be numbers."""
    rows = _rows(text, _separator(text))
    headings: list[str] = []
    headings_line = 0
    for line, cells in rows:
        if _is_data(cells):
            break
        headings_line, headings = line, cells
    else:
        if headings and _is_spoilt_data(headings):
            _numbers(headings, range(len(headings)), headings_line, {})
        raise ValueError("it holds no rows of numbers")
    margin, width = next(i for i, cell in enumerate(cells) if cell), len(cells)
    if len(headings) < 2 <= width - margin:
        headings = []
    if margin and all(number(cell) is not None for cell in cells[margin:]):
        below = next(rows, None)
        if below and any(below[1][:margin]):  # Coordinates, beside an empty corner.
            headings_line, headings, (line, cells), margin = line, cells, below, margin - 1
        elif below:
            rows = itertools.chain([below], rows)
    if len(headings) == len(cells) and _is_spoilt_data(headings[margin:]):
        _numbers(headings, range(margin, len(cells)), headings_line, {})
    first, width = line, len(cells)

    def whole_rows() -> Rows:
        for line, row in itertools.chain([(first, cells)], rows):
            if len(row) != width or any(row[:margin]):
                raise ValueError(
                    f"line {line} has {sum(map(bool, row))} values, but line {first} has "
                    f"{width - margin}: fill each gap, and start a remark with #"
                )
            yield line, row

    return Table(*_convert(whole_rows(), range(margin, width)), headings[margin:], headings_line)


def read_columns(text: str, choose: Callable[[list[str]], list[int]]) -> Table | None:
    """Read only the columns that `choose` finds in a row of headings. The others may hold text."""
    separator = _separator(text)
    rows = _rows(text, separator)
    headings: list[str] = []
    headings_line, columns = 0, list[int]()
    for line, cells in itertools.islice(rows, 1000):
        if _is_data(cells):
            break
        if chosen := choose(words := cells if separator else without_units(cells)):
            headings_line, headings, columns = line, words, chosen
        elif columns and not _REMARK.match(cells[0]) and any(map(_is_like_a_number, cells)):
            break
    else:
        return None
    # With spaces between columns, a title could pass for headings.
    if not columns or len(cells) > len(headings) or (len(cells) < len(headings) and not separator):
        return None
    below = (row for row in rows if not _REMARK.match(row[1][0]))
    body = _no_wider(itertools.chain([(line, cells)], below), len(headings))
    return Table(*_convert(body, columns), headings, headings_line)


def without_units(headings: list[str]) -> list[str]:
    """Mend headings that spaces have parted from their units, or from the mark of a remark."""
    return re.sub(r"\(.*?\)|\[.*?\]|^[#%]", " ", " ".join(headings)[:1000]).split()


def _no_wider(rows: Rows, width: int) -> Rows:
    for line, row in rows:
        if len(row) > width:
            raise ValueError(
                f"line {line} has {len(row)} values under {width} headings: remove any thousands "
                "separators, and put quotes around text"
            )
        yield line, row + [""] * (width - len(row))


def _convert(rows: Rows, columns: Sequence[int]) -> tuple[np.ndarray, array.array]:
    values, lines, marks = array.array("d"), array.array("l"), dict[str, int]()
    points = 1 if len(columns) <= _WIDEST_POINT else len(columns)
    for line, row in rows:
        limits.check_grid((len(lines) + 1) * points)
        values.extend(_numbers(row, columns, line, marks))
        lines.append(line)
    return np.frombuffer(values).reshape(len(lines), -1), lines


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


def _numbers(
    row: list[str], columns: Sequence[int], line: int, marks: dict[str, int]
) -> list[float]:
    """Convert a row. `marks` keeps the first line on which each decimal mark was seen."""
    cells = [row[i] for i in columns]
    joined = "".join(cells)
    for mark in ".,":
        if mark in joined:
            marks.setdefault(mark, line)
    try:
        values = list(map(float, cells))
    except ValueError:
        found = list(map(number, cells))
        values = [value for value in found if value is not None]
        if None in found:
            column = found.index(None)
            what = f"{quoted(cells[column])} is no plain number" if cells[column] else "it is empty"
            raise ValueError(
                f"line {line}, column {columns[column] + 1}: {what}: give a number without units "
                "or thousands separators, or inf for a place never reached. Start a remark with #"
            ) from None
    if len(marks) == 2:
        raise ValueError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} has a point, so "
            "either may mark thousands: use one decimal mark, and no thousands separators"
        )
    return values
