"""Notes that stand beside the rows of a table, as they often do in a spreadsheet.

A row with a note looks much like a title. The difference is that it has a number in each of the
columns that the table fills, so those columns are found first.
"""

import collections
import itertools
import math
import re
from typing import NamedTuple

from apic_gym._io.grids.rows import REMARK, Row, Rows, is_data
from apic_gym._io.messages import quoted
from apic_gym._io.numbers import TRUTHS, is_like_a_number, number

_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 100_000  # Enough to get past a long header, and still quick.
_SAME_STEP = 0.02  # Steps of a coordinate may differ by this fraction, from rounding in print.


class _Block(NamedTuple):
    """The columns that a table fills.

    Attributes:
        columns: those that hold a number in most rows.
        width: of a row, with any columns of text that belong to the table.
        has_labels: whether the column to the left has a heading, and so belongs to the table.
        separator: between the cells, or None for spaces.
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
        """Whether the cell to the right of the numbers is empty or a note, such as a date.

        A space or a comma may also have split a number at its thousands, as in 1,234 kT.
        """
        if not cell or _is_text(cell):
            return True
        is_split = self.is_spaced or (self.separator == "," and re.match(r"\d{3}(?!\d)", cell))
        return number(cell) is None and not is_split

    def is_filled(self, cells: list[str]) -> bool:
        """Whether a row has a number in each of the columns."""
        return (
            len(cells) > self.columns[-1]
            and not REMARK.match(cells[0])
            and all(number(cells[i]) is not None for i in self.columns)
        )


def without_notes(rows: Rows, separator: str | None) -> Rows:
    """The same rows, with any notes to the left or the right of the numbers removed."""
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
        rows = _without_summary(rows, block)
    cleared = ((line, _cleared(cells, block)) for line, cells in rows)
    if block.has_labels or bool(block.columns[0]) == block.is_spaced:
        return cleared  # No note can touch the left side.
    return _without_labels(list(itertools.islice(cleared, len(sample))), cleared, block)


def _find_block(sample: list[list[str]], separator: str | None) -> _Block | None:
    rows = [cells for cells in sample if not REMARK.match(cells[0])]
    counts = collections.Counter(
        i for cells in rows for i, cell in enumerate(cells) if number(cell) is not None
    )
    most = max(counts.values(), default=0)
    columns = sorted(i for i, count in counts.items() if count >= 0.75 * most)
    block = _Block(columns)
    # Text beside a single column of numbers may well be a second column that is damaged.
    filled = [i for i, cells in enumerate(rows) if len(columns) > 1 and block.is_filled(cells)]
    if not filled:
        return None
    width, first, end = min(len(rows[i]) for i in filled), columns[0], columns[-1] + 1
    above = rows[filled[0] - 1] if filled[0] and separator else []
    has_headings = len(above) >= end and all(above[first:end])
    if has_headings:
        width = max(width, end + len([*itertools.takewhile(bool, above[end:])]))
    return _Block(columns, width, has_headings and first > 0 and bool(above[first - 1]), separator)


def _without_summary(rows: Rows, block: _Block) -> Rows:
    """Refuse a last row with text on its left, such as "Total", if it breaks the even steps."""
    last: collections.deque[Row] = collections.deque(maxlen=4)
    for row in rows:
        if block.is_filled(row[1]):
            last.appendleft(row)
        yield row
    end, *before = (cells for _, cells in last)
    is_even = len(before) == 3 and _continues(before[0], before[1:], block)
    if is_even and _unlabelled(end, block) and not _continues(end, before[:2], block):
        raise _doubtful(last[0])


def _cleared(cells: list[str], block: _Block) -> list[str]:
    """Remove the notes that cannot be mistaken for a part of the row."""
    first, end = block.columns[0], block.columns[-1] + 1
    if (not first and len(cells) <= end) or REMARK.match(cells[0]) or not any(cells[first:end]):
        return cells
    if first and not block.is_spaced:
        is_apart = not cells[first - 1] and not block.has_labels
        is_label = block.has_labels and _is_text(cells[first - 1]) and block.is_filled(cells)
        if is_apart or is_label:
            cells = [""] * first + cells[first:]
    if len(cells) <= end or not block.may_be_note(cells[end]):
        return cells
    if block.is_filled(cells):
        is_in_the_way = len(cells) > block.width or not is_data(cells)
        return cells[:end] + [""] * (block.width - end) if is_in_the_way else cells
    return cells[:end] if not cells[end] and block.width == end else cells


def _without_labels(sample: list[Row], rest: Rows, block: _Block) -> Rows:
    """Remove notes that touch the left side of the numbers.

    At either end of the table, such a row may as well be a title ("Size, 512, 512") or a summary
    ("Mean, 1.0, 0.4"). There it counts as data only if it continues the even steps of a column.
    """
    plain = [i for i, (_, cells) in enumerate(sample) if is_data(cells) and block.is_filled(cells)]
    if len(plain) < 2:
        yield from itertools.chain(sample, rest)
        return
    for i in reversed(range(plain[0])):
        if (bare := _unlabelled(sample[i][1], block)) is None:
            break
        below = (_unlabelled(cells, block) or cells for _, cells in sample[i + 1 : i + 3])
        if not _continues(bare, [*below], block):
            if block.is_spaced:  # Titles such as "Scan 3 2024" are common in plain text.
                break
            raise _doubtful(sample[i])
        sample[i] = sample[i][0], bare
    yield from sample[: plain[0]]
    previous: list[list[str]] = []
    doubtful = None
    for line, cells in itertools.chain(sample[plain[0] :], rest):
        if (bare := _unlabelled(cells, block)) is None:
            doubtful = None if doubtful and is_data(cells) else doubtful
        elif not _continues(bare, previous, block):
            doubtful = doubtful or (line, cells)
        previous = [bare or cells, *previous[:1]]
        yield line, bare or cells
    if doubtful:
        raise _doubtful(doubtful)


def _unlabelled(cells: list[str], block: _Block) -> list[str] | None:
    """The row without the note on its left, or None if it has no such note."""
    count = len(cells) - block.width if block.is_spaced else block.columns[0]
    if count < 1 or REMARK.match(cells[0]) or not _is_text(next(filter(None, cells))):
        return None
    bare = [""] * block.columns[0] + cells[count:]
    return bare if any(cells[:count]) and block.is_filled(bare) else None


def _continues(cells: list[str], neighbours: list[list[str]], block: _Block) -> bool:
    """Whether some column steps evenly through a row and the two rows next to it."""
    if len(neighbours) < 2 or not all(map(block.is_filled, neighbours)):
        return False
    columns = ([number(row[i]) or 0.0 for row in (cells, *neighbours)] for i in block.columns)
    return any(a != b and math.isclose(a - b, b - c, rel_tol=_SAME_STEP) for a, b, c in columns)


def _is_text(cell: str) -> bool:
    """Whether a cell holds words. A number with a unit, such as "1.5 kT", does not count."""
    is_value = is_like_a_number(cell) or cell.lower() in TRUTHS or re.match(r"\W*\d", cell)
    return bool(cell) and not is_value


def _doubtful(row: Row) -> ValueError:
    line, cells = row
    return ValueError(
        f"line {line} begins with {quoted(next(filter(None, cells)))}, so it may be data with a "
        "note, or else a title or a summary: remove the note, or start the line with #"
    )
