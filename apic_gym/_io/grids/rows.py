"""Splitting the lines of a text into rows of cells, after detecting the separator."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import TypeAlias

from apic_gym._io import limits
from apic_gym._io.numbers import MISSING, parse_number, separate_touching_numbers

COMMENT = re.compile(rf'\s*"?(?!{MISSING})(?:[#%@]|//)')
_TRAILING_COMMENT = re.compile(rf" (?!{MISSING})#")

Row: TypeAlias = tuple[int, list[str]]  # The number of a line, and its cells.
Rows: TypeAlias = Iterator[Row]


def is_data(cells: list[str]) -> bool:
    """Return whether a row begins with a number, and at least half its filled cells are numbers."""
    numeric = [parse_number(cell) is not None for cell in cells if cell]
    return not COMMENT.match(cells[0]) and numeric[0] and 2 * sum(numeric) >= len(numeric)


def blank_out(text: str) -> str:
    """Return only the newlines of `text`, so that the lines after it keep their line numbers."""
    return "\n" * text.count("\n")


def find_separator(text: str) -> str | None:
    """Return the character that separates the cells of a table, or None for whitespace.

    The separator is the first of semicolon, tab, bar and comma that occurs in most of the first
    lines. Lines that hold only numbers are the best evidence, so only they are used if there are
    any. A tab or a comma gives None if spaces also separate numbers, as in "1,5 2,5".
    """
    lines = (line.strip() for line in itertools.islice(io.StringIO(text[:2_000_000]), 1000))
    sample = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    numeric = [line for line in sample if re.fullmatch(r"(?i)(?:inf|nan|[\W\de])++", line)]
    sample = numeric or [re.sub(r'"[^"]*"', "_", line) for line in sample]
    for separator in ";\t|,":
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        # Tabs may be mixed with spaces or follow commas, and commas may be decimal marks.
        spaced = any(re.search(r"\d +[-+−]?\d", line) for line in sample) or _tabs_align(sample)
        if separator == "\t" and all(",\t" in line for line in sample):
            continue
        return None if spaced and separator in "\t," else separator
    return None


def _tabs_align(lines: list[str]) -> bool:
    """Return whether repeated tabs only align the columns, instead of enclosing empty cells.

    Empty cells take the place of values, so a row with them has no more cells than the fullest row
    has values. Tabs that align add cells beyond that number.
    """
    if not any(re.search(r"\d\t\t+[-+−]?\d", line) for line in lines):
        return False
    rows = [line.split("\t") for line in lines]
    return max(map(len, rows)) > max(sum(bool(cell.strip()) for cell in row) for row in rows)


def split_rows(text: str, separator: str | None) -> Rows:
    """Yield the line number and the cells of each line that is not empty.

    Comment lines above the first data row are kept, since they may hold the headings. Later
    comments, and empty cells at the end of a row, are dropped.
    """
    limits.check("lines", text.count("\n"), 2 * limits.GRID_POINTS, "make the grid coarser")
    has_seen_data = False
    if not separator:
        text = separate_touching_numbers(text)
    for line, found in enumerate(re.finditer(r"(?m)^.*", text), 1):
        content = found[0]
        comment = COMMENT.match(content)
        if comment and has_seen_data:
            continue
        if not comment:
            content = _TRAILING_COMMENT.split(content, 1)[0] if "#" in content else content
        if '"' in content and len(content) < csv.field_size_limit():
            cells = next(csv.reader([content], delimiter=separator or " ", skipinitialspace=True))
        else:
            cells = content.split(separator)
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            has_seen_data = has_seen_data or is_data(cells)
            yield line, cells
