"""Removing notes: free text to the left or right of a table's rows, as is common in spreadsheets.

A data row with a note looks much like a title. The difference is that the data row has a number in
each of the table's numeric columns, so those columns are found first.
"""

import collections
import itertools
import math
import re
from typing import NamedTuple

from apic_gym._io.grids.rows import COMMENT, Row, Rows, is_data
from apic_gym._io.messages import short_repr
from apic_gym._io.numbers import BOOLEANS, looks_like_number, parse_number

_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 100_000  # Enough to get past a long header, and still quick.
_STEP_TOLERANCE = 0.02  # Steps of a coordinate may differ by this fraction, from rounding in print.


class _NumericBlock(NamedTuple):
    """The position of a table's numeric columns within its rows.

    Attributes:
        columns: the indices of the columns that hold a number in most rows.
        width: the number of cells in a row, including any text columns that belong to the table.
        has_labels: whether the column to the left of the numbers has a heading. It then belongs to
            the table, and its cells are row labels.
        separator: the character between the cells, or None for spaces.
    """

    columns: list[int]
    width: int = 0
    has_labels: bool = False
    separator: str | None = None

    @property
    def is_spaced(self) -> bool:
        """Whether spaces separate the cells, so that a note on the left shifts them."""
        return self.separator is None

    def may_be_note(self, cell: str) -> bool:
        """Return whether `cell`, just right of the numbers, is empty or a note, such as a date.

        A note is free text beside the table. The cell does not count as one if it may be the rest
        of a number that was split at a thousands separator, as "234 kT" is in "1,234 kT".
        """
        if not cell or _is_text(cell):
            return True
        is_split = self.is_spaced or (self.separator == "," and re.match(r"\d{3}(?!\d)", cell))
        return parse_number(cell) is None and not is_split

    def is_filled(self, cells: list[str]) -> bool:
        """Return whether a row is not a comment, and has a number in each numeric column."""
        return (
            len(cells) > self.columns[-1]
            and not COMMENT.match(cells[0])
            and all(parse_number(cells[i]) is not None for i in self.columns)
        )


def strip_notes(rows: Rows, separator: str | None) -> Rows:
    """Return the rows with any notes to the left or the right of the numbers removed.

    A note is free text that someone typed beside a data row, as in "1.0, 2.5, check this". Each row
    is a pair of a line number and cells, and `separator` is None if spaces separate the cells. The
    numeric columns are found from a sample of the first rows. If fewer than two are found, the rows
    are returned unchanged.
    """
    sample, size = [], 0
    for row in itertools.islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        if (size := size + len(row[1])) > _SAMPLE_CELLS:
            break
    block = _find_block([cells for _, cells in sample], separator)
    if block is None:
        return itertools.chain(sample, rows)
    rows = itertools.chain(sample, rows)
    if block.columns[0] and not (block.has_labels or block.is_spaced):
        rows = _refuse_summary_row(rows, block)
    cleared = ((line, _strip_obvious_notes(cells, block)) for line, cells in rows)
    # A note can adjoin the numbers on the left in two layouts only: with a separator and a free
    # column on the left, or with spaces and numbers that begin the line.
    if block.has_labels or bool(block.columns[0]) == block.is_spaced:
        return cleared
    return _strip_left_notes(list(itertools.islice(cleared, len(sample))), cleared, block)


def _find_block(sample: list[list[str]], separator: str | None) -> _NumericBlock | None:
    """Locate the numeric columns of a table from a sample of its rows.

    A column is numeric if it has at least 3/4 as many numbers as the column with the most. The
    result is None unless there are two or more such columns, and some row has a number in all of
    them.
    """
    rows = [cells for cells in sample if not COMMENT.match(cells[0])]
    numbers_per_column = collections.Counter(
        i for cells in rows for i, cell in enumerate(cells) if parse_number(cell) is not None
    )
    most = max(numbers_per_column.values(), default=0)
    columns = sorted(i for i, count in numbers_per_column.items() if count >= 0.75 * most)
    block = _NumericBlock(columns)
    # Text beside a single column of numbers may well be a second column that is damaged.
    filled = [i for i, cells in enumerate(rows) if len(columns) > 1 and block.is_filled(cells)]
    if not filled:
        return None
    width = min(len(rows[i]) for i in filled)
    first, end = columns[0], columns[-1] + 1
    above = rows[filled[0] - 1] if filled[0] and separator else []
    has_headings = len(above) >= end and all(above[first:end])
    if has_headings:
        width = max(width, end + len([*itertools.takewhile(bool, above[end:])]))
    has_labels = has_headings and first > 0 and bool(above[first - 1])
    return _NumericBlock(columns, width, has_labels, separator)


def _refuse_summary_row(rows: Rows, block: _NumericBlock) -> Rows:
    """Yield the rows unchanged, and then raise ValueError if the last one may be a summary.

    A row may be a summary if it has text on its left, such as "Total", and does not continue the
    even spacing of the three rows before it.
    """
    last: collections.deque[Row] = collections.deque(maxlen=4)
    for row in rows:
        if block.is_filled(row[1]):
            last.appendleft(row)
        yield row
    end, *before = (cells for _, cells in last)
    is_even = len(before) == 3 and _continues_spacing(before[0], before[1:], block)
    if (
        is_even
        and _without_left_note(end, block)
        and not _continues_spacing(end, before[:2], block)
    ):
        raise _ambiguous_row_error(last[0])


def _strip_obvious_notes(cells: list[str], block: _NumericBlock) -> list[str]:
    """Return one row's cells without the notes (free text) that cannot be mistaken for data.

    The removed notes are text to the right of the numbers, text on the left beyond an empty cell,
    and row labels in a column with a heading. `block` says which columns hold the numbers. Cells on
    the left are emptied and not dropped, so that the numbers stay in their columns.
    `_strip_left_notes` handles other text on the left.
    """
    first, end = block.columns[0], block.columns[-1] + 1
    if (not first and len(cells) <= end) or COMMENT.match(cells[0]) or not any(cells[first:end]):
        return cells
    if first and not block.is_spaced:
        is_apart = not cells[first - 1] and not block.has_labels
        is_label = block.has_labels and _is_text(cells[first - 1]) and block.is_filled(cells)
        if is_apart or is_label:
            cells = [""] * first + cells[first:]
    if len(cells) <= end or not block.may_be_note(cells[end]):
        return cells
    if block.is_filled(cells):
        must_trim = len(cells) > block.width or not is_data(cells)
        return cells[:end] + [""] * (block.width - end) if must_trim else cells
    return cells[:end] if not cells[end] and block.width == end else cells


def _strip_left_notes(sample: list[Row], rest: Rows, block: _NumericBlock) -> Rows:
    """Yield the rows of `sample` and then `rest`, without notes directly left of the numbers.

    A note is free text beside a data row. `sample` holds the table's first rows, and `block` says
    which columns hold the numbers.

    At either end of the table, a row with such text may instead be a title ("Size, 512, 512") or a
    summary ("Mean, 1.0, 0.4"). Such a row counts as data only if it continues the even spacing of a
    column, and otherwise raises ValueError. The exception is a row above a table whose cells are
    separated by spaces, which is kept as a title.
    """
    plain_rows = [
        i for i, (_, cells) in enumerate(sample) if is_data(cells) and block.is_filled(cells)
    ]
    if len(plain_rows) < 2:
        yield from itertools.chain(sample, rest)
        return
    # Work upwards from the first row without a note, since the rows above may be data too.
    for i in reversed(range(plain_rows[0])):
        if (stripped := _without_left_note(sample[i][1], block)) is None:
            break
        below = (_without_left_note(cells, block) or cells for _, cells in sample[i + 1 : i + 3])
        if not _continues_spacing(stripped, [*below], block):
            if block.is_spaced:  # Titles such as "Scan 3 2024" are common in plain text.
                break
            raise _ambiguous_row_error(sample[i])
        sample[i] = sample[i][0], stripped
    yield from sample[: plain_rows[0]]
    previous: list[list[str]] = []
    ambiguous_row = None  # A row that may be a summary. It counts as data if a plain row follows.
    for line, cells in itertools.chain(sample[plain_rows[0] :], rest):
        if (stripped := _without_left_note(cells, block)) is None:
            if ambiguous_row and is_data(cells):
                ambiguous_row = None
        elif not _continues_spacing(stripped, previous, block):
            ambiguous_row = ambiguous_row or (line, cells)
        previous = [stripped or cells, *previous[:1]]
        yield line, stripped or cells
    if ambiguous_row:
        raise _ambiguous_row_error(ambiguous_row)


def _without_left_note(cells: list[str], block: _NumericBlock) -> list[str] | None:
    """Return a row's cells without the note on its left, or None if it has no such note."""
    count = len(cells) - block.width if block.is_spaced else block.columns[0]
    if count < 1 or COMMENT.match(cells[0]) or not _is_text(next(filter(None, cells))):
        return None
    stripped = [""] * block.columns[0] + cells[count:]
    return stripped if any(cells[:count]) and block.is_filled(stripped) else None


def _continues_spacing(cells: list[str], neighbours: list[list[str]], block: _NumericBlock) -> bool:
    """Return whether some column is evenly spaced across a row and its two `neighbours`.

    The neighbours are the next two rows in one direction, with the nearer one first.
    """
    if len(neighbours) < 2 or not all(map(block.is_filled, neighbours)):
        return False
    columns = ([parse_number(row[i]) or 0.0 for row in (cells, *neighbours)] for i in block.columns)
    return any(
        a != b and math.isclose(a - b, b - c, rel_tol=_STEP_TOLERANCE) for a, b, c in columns
    )


def _is_text(cell: str) -> bool:
    """Return whether a cell holds words. A number with a unit, such as "1.5 kT", does not count."""
    is_value = looks_like_number(cell) or cell.lower() in BOOLEANS or re.match(r"\W*\d", cell)
    return bool(cell) and not is_value


def _ambiguous_row_error(row: Row) -> ValueError:
    """Return the error for a row that could be either data with a note, or a title or a summary."""
    line, cells = row
    return ValueError(
        f"line {line} begins with {short_repr(next(filter(None, cells)))}, so it may be data with "
        "a note, or else a title or a summary: remove the note, or start the line with #"
    )
