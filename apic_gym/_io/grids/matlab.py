"""Reading MATLAB's `.mat` files up to version 7. The option `columns` chooses their variables."""

import io
import struct
import zlib

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.binary import from_array
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.headings import resolve_columns
from apic_gym._io.grids.points import from_points

SIGNATURE = b"MATLAB 5.0 MAT-file"
_HEADER_BYTES = 128
_COMPRESSED = 15  # The type code of a compressed data element.
_DAMAGED_MESSAGE = "it is not a MATLAB file, or is damaged: save it again with save(…, '-v7')"


def read(raw: bytes, options: ReadOptions) -> Grid:
    """Read a grid from the variables of a MATLAB file."""
    return from_variables(_load_variables(raw), options, "MATLAB")


def from_variables(arrays: dict[str, np.ndarray], options: ReadOptions, format: str) -> Grid:
    """Build a grid from named arrays: one of heights, and optionally one for each coordinate.

    A coordinate may be a vector or a `meshgrid` array. If `options.columns` names variables, they
    are the coordinates and then the height. `format` is the name of the file's format.
    """
    names, by_name = list(arrays), all(isinstance(choice, str) for choice in options.columns)
    if options.columns and by_name and options.columns != ("matrix",):
        names = [names[i] for i in resolve_columns(options.columns, names, len(names))]
        *coordinates, height = names
        options = options._replace(columns=())
    else:
        coordinates, height = _identify_variables(arrays)
    heights = arrays[height]
    if not coordinates:  # MATLAB indexes a volume [y, x, z].
        grid = (
            Grid(np.moveaxis(heights, 2, 0)) if heights.ndim == 3 else from_array(heights, options)
        )
        return grid._replace(format=f"{format}, variable {height}")
    limits.check_grid(heights.size)
    meshes = _expand_coordinates([arrays[name] for name in coordinates], heights.shape)
    points = np.stack([*meshes, heights], -1).reshape(heights.size, -1)
    grid = from_points(points, range(1, heights.size + 1), "element")
    return grid._replace(format=format, labels=(*coordinates, height))


def _load_variables(raw: bytes) -> dict[str, np.ndarray]:
    """Return the file's arrays of real numbers by name, leaving out scalars."""
    from scipy.io import loadmat

    _check_unpacked_size(raw)
    try:
        found = loadmat(io.BytesIO(raw))
    except Exception:  # A damaged file fails in many ways.
        raise ValueError(_DAMAGED_MESSAGE) from None
    return {
        name: array.astype(float).squeeze()
        for name, array in found.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and array.size > 1
        if not name.startswith("__")
    }


def _check_unpacked_size(raw: bytes) -> None:
    """Raise ValueError if the file's variables exceed the size limit once they are decompressed.

    After its header, a .mat file is a series of elements, each with 8 bytes for its type and size.
    Decompression stops just past the limit, so a small file cannot exhaust the memory.
    """
    byte_order = "<" if raw[126:128] == b"IM" else ">"
    offset = _HEADER_BYTES
    total = 0
    while raw.startswith(b"MATLAB") and offset + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{byte_order}II", raw, offset)
        element = raw[offset + 8 : offset + 8 + size]
        offset += 8 + size
        try:
            remaining = limits.GRID_BYTES + 1 - total
            total += len(
                zlib.decompressobj().decompress(element, remaining)
                if kind == _COMPRESSED
                else element
            )
        except zlib.error:
            raise ValueError(_DAMAGED_MESSAGE) from None
        limits.check("bytes or more when unpacked", total, limits.GRID_BYTES, "save the grid alone")


def _identify_variables(arrays: dict[str, np.ndarray]) -> tuple[list[str], str]:
    """Return the names of the coordinate variables, and the name of the variable of heights.

    A coordinate has a name that begins with x, y or z, and varies along one axis only. The heights
    are the only other array with the most dimensions. The list of coordinates is empty if the file
    does not have one for each axis. An ambiguous file raises ValueError.
    """
    if not arrays:
        raise ValueError("it holds no array of real numbers: save one, outside any struct or cell")
    rank = max(array.ndim for array in arrays.values())
    axes = [name for name in arrays if name[0].lower() in "xyz"[:rank] and _is_axis(arrays[name])]
    heights = [name for name, array in arrays.items() if array.ndim == rank and name not in axes]
    if len(arrays) == 1:
        return [], next(iter(arrays))
    if len(heights) == 1 and len(axes) == rank == len({a[0].lower() for a in axes}):
        return sorted(axes, key=str.lower), heights[0]
    if len(heights) == 1:
        # Read the heights alone, unless enough other arrays have the right length to be their axes.
        shape = arrays[heights[0]].shape
        others = [name for name in arrays if name not in heights and len(arrays[name]) in shape]
        if len(others) < rank:
            return [], heights[0]
    raise ValueError(
        f"it holds the arrays {', '.join(list(arrays)[:20])}: choose with columns, as in "
        f'columns = ["{(heights or axes)[-1]}"], with any coordinates first'
    )


def _is_axis(array: np.ndarray) -> bool:
    """Return whether an array varies along exactly one axis, as a coordinate does."""
    return sum(bool(np.ptp(array, axis).any()) for axis in range(array.ndim)) == 1


def _expand_coordinates(
    coordinates: list[np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """Expand coordinate vectors to arrays of the heights' `shape`, unless they already have it.

    Vectors x and y fit heights of shape (ny, nx), as from MATLAB's `meshgrid`, or (nx, ny), as from
    `ndgrid`. If both fit, `meshgrid` is assumed. If neither does, ValueError is raised.
    """
    if all(array.shape == shape for array in coordinates):
        return tuple(coordinates)
    lengths = tuple(array.size for array in coordinates)
    if shape in (lengths[1::-1] + lengths[2:], lengths) and all(a.ndim == 1 for a in coordinates):
        is_meshgrid = shape == lengths[1::-1] + lengths[2:]  # Otherwise, `ndgrid` order.
        return tuple(np.meshgrid(*coordinates, indexing="xy" if is_meshgrid else "ij"))
    raise ValueError(f"coordinates of sizes {lengths} do not fit heights of shape {shape}")
