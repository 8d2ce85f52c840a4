"""Rows of numbers in text, with whatever separator, decimal mark and titles they come."""

import array
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apic_gym._files import limits
from apic_gym._files.messages import quoted

_REMARKS = ("#", "%", "@", "//", '"#')
_RESPELT = str.maketrans({"−": "-", "–": "-", "∞": "inf", ",": ".", "D": "e", "d": "e", "'": ""})
_WIDEST_POINT = 8  # PLUMED's three coordinates, height and three derivatives fit.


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
    limits.check("lines", text.count("\n"), 2 * limits.GRID_POINTS, "make the grid coarser")
    rows = _rows(text, _separator(text))
    headings: list[str] = []
    headings_line = 0
    for line, cells in rows:
        if _is_data(cells):
            break
        headings_line, headings = line, cells
    else:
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

    values, lines, marks = array.array("d"), array.array("l"), dict[str, int]()
    first, width = line, len(cells)
    points = 1 if width <= _WIDEST_POINT else width
    for line, row in itertools.chain([(first, cells)], rows):
        if len(row) != width or any(row[:margin]):
            raise ValueError(
                f"line {line} has {sum(map(bool, row))} values, but line {first} has "
                f"{width - margin}: fill each gap, and start a remark with #"
            )
        limits.check_grid((len(lines) + 1) * points)
        values.extend(_numbers(row[margin:], line, marks))
        lines.append(line)
    numbers = np.frombuffer(values).reshape(len(lines), -1)
    return Table(numbers, lines, headings[margin:], headings_line)


def _is_data(cells: list[str]) -> bool:
    numeric = [number(cell) is not None for cell in cells if cell]
    return not cells[0].startswith(_REMARKS) and numeric[0] and 2 * sum(numeric) >= len(numeric)


def _separator(text: str) -> str | None:
    """Judge by the lines that hold nothing but numbers. None stands for spaces."""
    lines = (line.strip() for line in itertools.islice(io.StringIO(text[:2_000_000]), 1000))
    numeric = [line for line in lines if re.fullmatch(r"(?i)(?:inf|nan|[\W\de])++", line)]
    sample = [line for line in numeric if re.search(r"\d", line) and not line.startswith(_REMARKS)]
    for separator in ";\t|,":
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        # Tabs may be mixed with spaces or follow commas, and commas may be decimal marks.
        spaced = any(re.search(r"\d +[-+−]?\d|\d\t\t+[-+−]?\d", line) for line in sample)
        if separator == "\t" and all(",\t" in line for line in sample):
            continue
        return None if spaced and separator in "\t," else separator
    return None


def _rows(text: str, separator: str | None) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that has any. Remarks count only above the numbers, as headings."""
    begun = False
    for line, found in enumerate(re.finditer(r"(?m)^.*", text), 1):
        content = found[0]
        remark = content.lstrip().startswith(_REMARKS)
        if remark and begun:
            continue
        if not remark:
            content = content.partition(" #")[0]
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


def _numbers(cells: list[str], line: int, marks: dict[str, int]) -> list[float]:
    """Convert a row. `marks` keeps the first line on which each decimal mark was seen."""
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
                f"line {line}, column {column + 1}: {what}: give a number without units or "
                "thousands separators, or inf for a place that was never reached"
            ) from None
    if len(marks) == 2:
        raise ValueError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} has a point, so "
            "either may mark thousands: use one decimal mark, and no thousands separators"
        )
    return values
