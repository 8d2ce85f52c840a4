"""Octave's text format, which its `save` writes by default, even into a file named `.mat`.

    # name: Z
    # type: matrix
    # rows: 2
    # columns: 3
     1 2 3
     4 5 6

With `# ndims` in place of the rows and columns, the shape comes first, and then the values with the
first index running fastest. A range is its first value, its limit and its step.
"""

import math
import re

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids import matlab
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.messages import error_context
from apic_gym._io.numbers import parse_all_numbers

SIGNATURE = re.compile(r"(?im)^[#%] name: (\S+)[ \t]*\n\s*[#%] type: (?:global )?(.*)")
_REAL_MATRIX = re.compile(r"(?:(?:float|bool|u?int\d+) )?matrix")
_DAMAGED_MESSAGE = "its values do not match its header: save it again, or with save -v7"


def read(text: str, options: ReadOptions) -> Grid:
    """Read a grid from the variables in a text file that Octave's `save` wrote.

    Only real arrays with more than one element are considered. One of them holds the heights, and
    others may hold the coordinates. `options.columns` can choose them by name.
    """
    _, *pieces = SIGNATURE.split(text)
    arrays: dict[str, np.ndarray] = {}
    for name, kind, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        if name == "<cell-element>":  # An entry of a cell array, and not a variable.
            continue
        with error_context(f"variable {name}"):
            array = _parse_variable(kind.strip().lower(), body.lower())
        if array is not None and array.size > 1:
            if name in arrays:
                raise ValueError(f"it holds several arrays named {name}: save the grid alone")
            arrays[name] = array.squeeze()
    return matlab.from_variables(arrays, options, "Octave")


def _parse_variable(kind: str, body: str) -> np.ndarray | None:
    """Parse one variable of an Octave text file. Return None unless it is a real array.

    `kind` is the variable's type, and `body` is the text below the type. A range is stored as its
    first value, its limit and its step. A matrix is stored row by row, unless the header has
    `ndims`. The numbers then begin with the shape, and the values follow with the first index
    running fastest.
    """
    is_range = kind in ("range", "double_range")
    if not (is_range or _REAL_MATRIX.fullmatch(kind)):
        return None
    sizes = {key: int(n) for key, n in re.findall(r"[#%] (rows|columns|ndims): (\d{1,9})", body)}
    values = parse_all_numbers(re.sub(r"\bna\b", "nan", re.sub(r"[#%].*", "", body)))
    if is_range:
        if len(values) < 3 or not np.isfinite(values).all() or not values[2]:
            raise ValueError(_DAMAGED_MESSAGE)
        first, limit, step = values[:3]
        limits.check_grid(steps := (limit - first) / step)
        # Round down with a tolerance, since 0.3 / 0.1 is just below 3 in floating point.
        return first + step * np.arange(max(steps, -1) // (1 - 1e-12) + 1)
    rank = sizes.get("ndims", 0)
    shape = values[:rank].tolist() if rank else [sizes.get("rows", 0), sizes.get("columns", 0)]
    if math.prod(shape) != len(values) - rank:
        raise ValueError(_DAMAGED_MESSAGE)
    return values[rank:].reshape([*map(int, shape)], order="F" if rank else "C")
