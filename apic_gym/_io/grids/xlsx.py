"""Reading Excel workbooks with openpyxl. A sheet is converted to CSV, and parsed as text."""

import csv
import io
import warnings
import zipfile
from typing import Any

from apic_gym._io import limits
from apic_gym._io.grids import tables
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.messages import short_repr, suggestion

_DAMAGED_MESSAGE = "it is a damaged workbook: save it again, or save the sheet as CSV"
_MIN_NUMBERS = 4  # A sheet with fewer numbers is assumed to hold notes, and not a grid.


def is_workbook(raw: bytes) -> bool:
    """Return whether the bytes are an .xlsx file: a zip archive that lists `xl/workbook.xml`."""
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def read(raw: bytes, options: ReadOptions) -> Grid:
    """Read a grid of heights from one sheet of a workbook."""
    text, format = as_text(raw, options)
    return tables.read(text, options)._replace(format=format)


def as_text(raw: bytes, options: ReadOptions) -> tuple[str, str]:
    """Return one sheet as CSV text, and a name for the format, such as "Excel, sheet 'data'".

    The sheet is `options.sheet`, or else the only one that holds numbers. A formula is read as the
    value that was last computed for it.
    """
    import openpyxl  # Slow to import, and seldom needed.

    try:
        # The declared sizes can be trusted, since zipfile never unpacks more than they say.
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except Exception:  # A damaged file fails in many ways.
        raise ValueError(_DAMAGED_MESSAGE) from None
    limits.check("bytes when unpacked", size, limits.GRID_BYTES, "save the sheet alone, as CSV")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns about styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {
                s.title: _read_rows(s) for s in book.worksheets if options.sheet in (None, s.title)
            }
    except OverflowError:
        raise ValueError(f"it has over the limit of {limits.GRID_POINTS:,} grid points") from None
    except Exception:
        raise ValueError(_DAMAGED_MESSAGE) from None
    if options.sheet is not None and not sheets:
        raise ValueError(
            f"it has no sheet {short_repr(options.sheet)}: "
            f"{suggestion(options.sheet, book.sheetnames)}"
        )
    filled = [name for name, rows in sheets.items() if _count_numbers(rows) >= _MIN_NUMBERS]
    if len(filled) > 1:
        raise ValueError(f"the sheets {short_repr(filled)} hold numbers: choose one with sheet")
    name, text = next(iter(filled or sheets), ""), io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(sheets.get(name, []))
    return text.getvalue(), f"Excel, sheet {short_repr(name)}"


def _read_rows(sheet: Any) -> list[list[Any]]:
    """Return a sheet's rows of cell values. Raise OverflowError if it has too many cells."""
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    rows, count = [], 0
    for row in sheet.iter_rows(values_only=True):
        if (count := count + len(row) + 1) > 2 * limits.GRID_POINTS:
            raise OverflowError
        rows.append([" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row])
    return rows


def _count_numbers(rows: list[list[Any]]) -> int:
    return sum(isinstance(cell, int | float) for row in rows for cell in row)
