"""Excel's workbooks, through openpyxl. A sheet is then read as its CSV would be."""

import csv
import io
import warnings
import zipfile
from typing import Any

from apic_gym._io import limits
from apic_gym._io.grids import tables
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.messages import quoted, suggestion

_DAMAGED = "it is a damaged workbook: save it again, or save the sheet as CSV"
_FEWEST_NUMBERS = 4  # A sheet with fewer holds notes.


def is_workbook(raw: bytes) -> bool:
    """A zip file lists its members' names in plain text."""
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def read(raw: bytes, wishes: Wishes) -> Grid:
    """The landscape on a sheet."""
    text, format = as_text(raw, wishes)
    return tables.read(text, wishes)._replace(format=format)


def as_text(raw: bytes, wishes: Wishes) -> tuple[str, str]:
    """The one sheet with numbers, or the one wished for, as CSV, and the words that name it.

    A formula counts as its last value.
    """
    import openpyxl  # Slow to import, and seldom needed.

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # No member unpacks to more than it says.
            size = sum(member.file_size for member in archive.infolist())
    except Exception:  # A damaged file fails in many ways.
        raise ValueError(_DAMAGED) from None
    limits.check("bytes when unpacked", size, limits.GRID_BYTES, "save the sheet alone, as CSV")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {s.title: _rows(s) for s in book.worksheets if wishes.sheet in (None, s.title)}
    except OverflowError:
        raise ValueError(f"it has over the limit of {limits.GRID_POINTS:,} grid points") from None
    except Exception:
        raise ValueError(_DAMAGED) from None
    if wishes.sheet is not None and not sheets:
        raise ValueError(
            f"it has no sheet {quoted(wishes.sheet)}: {suggestion(wishes.sheet, book.sheetnames)}"
        )
    filled = [name for name, rows in sheets.items() if _count_numbers(rows) >= _FEWEST_NUMBERS]
    if len(filled) > 1:
        raise ValueError(f"the sheets {quoted(filled)} hold numbers: choose one with sheet")
    name, text = next(iter(filled or sheets), ""), io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(sheets.get(name, []))
    return text.getvalue(), f"Excel, sheet {quoted(name)}"


def _rows(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # What a file says of its own extent is often wrong.
    rows, count = [], 0
    for row in sheet.iter_rows(values_only=True):
        if (count := count + len(row) + 1) > 2 * limits.GRID_POINTS:
            raise OverflowError
        rows.append([" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row])
    return rows


def _count_numbers(rows: list[list[Any]]) -> int:
    return sum(isinstance(cell, int | float) for row in rows for cell in row)
