"""Lines of text as rows of cells, with whatever separator they come."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import TypeAlias

from apic_gym._io import limits
from apic_gym._io.numbers import MISSING, number, spaced_out

REMARK = re.compile(rf'\s*"?(?!{MISSING})(?:[#%@]|//)')
_LAST_REMARK = re.compile(rf" (?!{MISSING})#")

Row: TypeAlias = tuple[int, list[str]]  # The number of a line, and its cells.
Rows: TypeAlias = Iterator[Row]


def is_data(cells: list[str]) -> bool:
    """Whether a row begins with a number, and at least half of its filled cells are numbers."""
    numeric = [number(cell) is not None for cell in cells if cell]
    return not REMARK.match(cells[0]) and numeric[0] and 2 * sum(numeric) >= len(numeric)


def blanked(text: str) -> str:
    """Empty lines in place of a text, so that the lines after it keep their numbers."""
    return "\n" * text.count("\n")


def find_separator(text: str) -> str | None:
    """Judge by the lines that hold nothing but numbers, if any do. None stands for spaces."""
    lines = (line.strip() for line in itertools.islice(io.StringIO(text[:2_000_000]), 1000))
    sample = [line for line in lines if re.search(r"\d", line) and not REMARK.match(line)]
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


def split_rows(text: str, separator: str | None) -> Rows:
    """The cells of each line that has any. Remarks count only above the numbers, as headings."""
    limits.check("lines", text.count("\n"), 2 * limits.GRID_POINTS, "make the grid coarser")
    begun = False
    for line, found in enumerate(
        re.finditer(r"(?m)^.*", text if separator else spaced_out(text)), 1
    ):
        content = found[0]
        remark = REMARK.match(content)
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
            begun = begun or is_data(cells)
            yield line, cells
