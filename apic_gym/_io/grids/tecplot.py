"""Tecplot's text format, in which TSI Insight, DaVis and many flow solvers export their fields.

    TITLE="run 7" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC"
    ZONE I=63, J=63, F=POINT

The header may be one line or many. A zone packed as POINT has a row for each point, and one packed
as BLOCK has all values of one variable before those of the next.
"""

import math
import re

from apic_gym._io import limits
from apic_gym._io.grids import cells
from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.components import check_not_a_flow
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.layouts import table_to_grid
from apic_gym._io.grids.rows import blank_out
from apic_gym._io.numbers import parse_all_numbers

SIGNATURE = re.compile(r'(?im)^[ \t]*(?:title\s*=\s*"[^"\n]*"[ \t,]*)?variables[ \t]*=')
_FIRST_ROW = re.compile(r'(?m)^[ \t"]*[-+−]?\.?\d[^=\n]*$')
# A name, quoted or not. The list ends at the next record of the header.
_NAME = re.compile(r'(?i)[\s,;]*(?:"([^"\n]*)"|(?!zone\b|\w*auxdata\b|\w+\s*=|#)([^\s,;"]+))')


def read(text: str, options: ReadOptions) -> Grid:
    """Read a grid of heights from Tecplot text. The columns are chosen as in any other table."""
    table = read_table(text)
    return check_not_a_flow(table_to_grid(table, options), table, options)._replace(
        format="Tecplot"
    )


def read_table(text: str, allow_gaps: bool = False) -> Table:
    """Parse a Tecplot text file with one zone into a table, headed by the variables' names.

    A zone is Tecplot's word for one grid of data. It has either a row for each point, or (if packed
    as BLOCK) all values of one variable before those of the next. With `allow_gaps`, an empty cell
    or a missing-value marker becomes NaN instead of an error.
    """
    mark = SIGNATURE.search(text)
    assert mark
    names, end = [], mark.end()
    # The header ends, and the data begins, at the first row of numbers.
    begin = found.start() if (found := _FIRST_ROW.search(text, end)) else len(text)
    while (found := _NAME.match(text, end, begin)) and not found[0].isspace():
        names.append(found[1] or found[2] or "")
        end = found.end()
    zone = re.sub(r'"[^"\n]*"', "", text[end:begin]).upper()
    if re.search(r"(?im)^[ \t]*zone\b", text[begin:]):
        raise ValueError("it holds several zones: export the one that you mean, or their average")
    if re.search(r"=\s*FE|CELLCENTERED", zone):
        raise ValueError("its zone has finite elements or values in cells: export a grid of points")
    data = blank_out(text[:begin]) + text[begin:]
    if re.search(r"=\s*BLOCK", zone):
        values = parse_all_numbers(data.replace(",", " ") if "." in data else data)
        if not names or len(values) % len(names):
            raise ValueError(f"it has {len(values):,} values for {len(names)} names: is it whole?")
        limits.check_grid(len(values) // len(names))
        table = Table.of(values.reshape(len(names), -1).T)
    else:
        table = cells.read(data, allow_gaps=allow_gaps)
    count, width = table.numbers.shape
    sizes = [int(size) for size in re.findall(r"\b[IJK]\s*=\s*(\d{1,9})", zone)]
    if count < math.prod(sizes):
        raise ValueError(
            f"its zone has {count:,} of its {' × '.join(map(str, sizes))} points: the file is cut "
            "short or has a damaged row, so export it again"
        )
    if width < len(names):
        raise ValueError(
            f"line {table.lines[0]} has {width} values for {len(names)} variables: "
            "export it with one line for each point"
        )
    return table._replace(headings=names + [""] * (width - len(names)))
