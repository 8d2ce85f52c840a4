"""Reading the positions of particles from an XYZ file.

    3                      the number of atoms
    a comment              in extended XYZ, its Properties say which columns are the positions
    Ar 0.0 0.0 0.0         for each atom: its species, its position, and any further values

Files without the first two lines, without the comment or without species are read too, and so is
Tinker's layout, in which each atom's number comes before its species.
"""

import re
from pathlib import Path

import numpy as np

from apic_gym._io import limits
from apic_gym._io.messages import error_context, report_reading, short_repr
from apic_gym._io.numbers import looks_like_number, parse_number, separate_touching_numbers
from apic_gym._io.text import decode, read_bytes

SUFFIXES = (".xyz", ".extxyz")
_PROPERTIES = re.compile(r'(?i)\bproperties\s*=\s*"?((?:[^\s:"]+:[SRIL]:\d{1,3}:?)+)')
_LAYOUT_HINT = (
    "an XYZ file has the number of atoms, a comment, and a line such as Ar 0 0 1.5 for each"
)


def read_positions(path: Path) -> np.ndarray:
    """Return the positions of the N atoms in an XYZ file, as (N, d) in the file's own unit.

    An XYZ file has the number of atoms, a comment, and a line such as "Ar 0 0 1.5" for each atom. A
    file with several frames (a trajectory) raises ValueError.
    """
    with error_context(path):
        text = decode(read_bytes(path, limits.GRID_BYTES))
        comment, atoms = _parse_frame(text)
        columns = _columns_from_properties(comment) or _default_columns(
            [cells for _, cells in atoms]
        )
        positions = np.array([_parse_position(line, cells, columns) for line, cells in atoms])
    facts = ["XYZ", f"{len(positions):,} particles in {len(columns)} dimensions"]
    if re.search(r"(?i)\blattice\s*=", comment):
        facts.append("its Lattice is not used, so give a periodic space if you need one")
    report_reading(path.name, facts)
    return positions


def is_structure(text: str, suffix: str) -> bool:
    """Return whether a text begins like an XYZ file of atoms.

    The suffix alone cannot decide this, because tables of x, y and height are also named `.xyz`.
    """
    lines = text[:10_000].lstrip().split("\n")
    if len(lines) < 3 or not lines[0].strip().isdecimal():
        return False
    cells = _split_cells(lines[2])
    has_position = len(cells) > 3 and all(parse_number(cell) is not None for cell in cells[1:4])
    is_atom = has_position and (suffix in SUFFIXES or parse_number(cells[0]) is None)
    return is_atom or bool(_PROPERTIES.search(lines[1]))


def _parse_frame(text: str) -> tuple[str, list[tuple[int, list[str]]]]:
    """Return the comment line and the atoms of the file's only frame.

    A frame of an XYZ file is the number of atoms, a comment, and a line for each atom. The comment,
    or both of the first lines, may be absent, and the comment is then "". Each returned atom is a
    pair of its line number and the cells of that line. A second frame, or a wrong count of atoms,
    raises ValueError.
    """
    # Split off enough lines for the most particles allowed, even with empty lines between them.
    # The rest of a long trajectory is not needed.
    lines = text.split("\n", 3 * limits.PARTICLES)[: 3 * limits.PARTICLES]
    rows = [(i, cells) for i, line in enumerate(lines, 1) if (cells := _split_cells(line))]
    if not rows:
        raise ValueError(f"it is empty: {_LAYOUT_HINT}")
    (first, head), *rows = rows
    lacks_count = not head[0].isdecimal() or (len(head) > 1 and _is_atom(head))
    if lacks_count:
        if not _is_atom(head):
            raise ValueError(
                f"line {first} is neither a number of atoms nor an atom: {_LAYOUT_HINT}"
            )
        limits.check("particles", len(rows) + 1, limits.PARTICLES, "use fewer")
        return "", [(first, head), *rows]
    count = int(head[0][:18])
    limits.check("particles", count, limits.PARTICLES, "use fewer")
    for line, cells in rows[max(count, 1) : count + 2]:
        if cells == head or (len(cells) == 1 and cells[0].isdecimal()):
            raise ValueError(
                f"it is a trajectory, with a second frame from line {line}: "
                "save the frame that you mean in a file of its own"
            )
    # The line after the count is the comment, unless it is the first of exactly `count` atoms.
    comment = ""
    if rows and (rows[0][0] == first + 1 or not _is_atom(rows[0][1])):
        is_like_the_next = len(rows) == 1 or len(rows[0][1]) >= min(len(rows[1][1]), 4)
        if not (len(rows) == count and _is_atom(rows[0][1]) and is_like_the_next):
            comment, rows = lines[rows[0][0] - 1], rows[1:]
    found = len(rows[:count]) + sum(_is_atom(cells) for _, cells in rows[count:])
    if found != count or not count:
        raise ValueError(
            f"line {first} announces {count} atoms, but {found} follow: correct the number, or "
            "give the whole file"
        )
    return comment, rows[:count]


def _split_cells(line: str) -> list[str]:
    """Split a line into cells at whitespace, semicolons and commas, dropping any `#` comment.

    Commas count as decimal marks instead if the line has no point and has another separator.
    """
    line = separate_touching_numbers(line.partition("#")[0]).replace('"', " ").strip()
    has_decimal_commas = "." not in line and re.search(r"[\s;]", line)
    return re.findall(r"[^\s;]+" if has_decimal_commas else r"[^\s;,]+", line)


def _is_atom(cells: list[str]) -> bool:
    """Return whether a row can be an atom: optional labels, and then at least two numbers."""
    values = cells[_count_labels(cells) :][:2]
    return len(values) == 2 and None not in map(parse_number, values)


def _count_labels(cells: list[str]) -> int:
    """Return how many cells precede the position: the species, and perhaps the atom's number.

    That is 0 for "0.0 0.0 1.5", 1 for "Ar 0 0 1.5" or "18 0 0 1.5", and 2 for "7 Ar 0 0 1.5".
    """
    if len(cells) > 4 and cells[0].isdecimal() and cells[1][0].isalpha():
        return 2
    # Test for a letter first, because "Na" (sodium) also looks like the missing value N/A.
    is_species = cells[0][0].isalpha() or not looks_like_number(cells[0])
    return int(is_species or (len(cells) > 3 and cells[0].isdecimal()))


def _columns_from_properties(comment: str) -> range | None:
    """Return the columns of the position from extended XYZ's `Properties`, or None without it.

    The `comment` line lists each property as name:type:number of columns. For example,
    "Properties=species:S:1:pos:R:3" gives range(1, 4).
    """
    if not (found := _PROPERTIES.search(comment)):
        return None
    first = 0
    for name, count in re.findall(r"([^:]+):\w:(\d+)", found[1].lower()):
        if name in ("pos", "positions") and int(count):
            return range(first, first + int(count))
        first += int(count)
    raise ValueError("its Properties have no pos: write the positions as pos:R:3")


def _default_columns(atoms: list[list[str]]) -> range:
    """Return the columns of the position in plain XYZ: up to three, directly after the labels."""
    first, width = _count_labels(atoms[0]), max(map(len, atoms))
    # Rows of four or more numbers without a species come from some other format, whose first
    # columns need not be positions.
    if width - first < 2 or (width > 3 and not first and len(atoms[0]) > 3):
        raise ValueError(f"its columns are not a species and a position: {_LAYOUT_HINT}")
    return range(first, min(first + 3, width))


def _parse_position(line: int, cells: list[str], columns: range) -> list[float]:
    """Parse one atom's position from its `cells`. `line` is the line number for error messages."""
    position = [parse_number(cell) for cell in cells[columns.start : columns.stop]]
    finite = [value for value in position if value is not None and np.isfinite(value)]
    if len(finite) < len(columns):
        raise ValueError(
            f"line {line}: columns {columns.start + 1} to {columns.stop} must hold a position, "
            f"but the line is {short_repr(' '.join(cells))}: give a finite number in each"
        )
    return finite
