"""MATLAB's `.mat` files up to version 7, through SciPy. Their variables stand in for columns."""

import io
import struct
import zlib

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.binary import from_array
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.grids.headings import chosen_columns
from apic_gym._io.grids.points import from_points

MARK = b"MATLAB 5.0 MAT-file"
_HEADER_BYTES, _COMPRESSED = 128, 15
_DAMAGED = "it is no MATLAB file, or a damaged one: save it again with save(…, '-v7')"


def read(raw: bytes, wishes: Wishes) -> Grid:
    """The grid among the file's variables."""
    return from_variables(_variables(raw), wishes, "MATLAB")


def from_variables(arrays: dict[str, np.ndarray], wishes: Wishes, format: str) -> Grid:
    """One array of heights, with any vectors or `meshgrid` arrays as its coordinates."""
    names, by_name = list(arrays), all(isinstance(choice, str) for choice in wishes.columns)
    if wishes.columns and by_name and wishes.columns != ("matrix",):
        names = [names[i] for i in chosen_columns(wishes.columns, names, len(names))]
        *coordinates, height = names
        wishes = wishes._replace(columns=())
    else:
        coordinates, height = _roles(arrays)
    heights = arrays[height]
    if not coordinates:  # MATLAB indexes a volume [y, x, z].
        grid = (
            Grid(np.moveaxis(heights, 2, 0)) if heights.ndim == 3 else from_array(heights, wishes)
        )
        return grid._replace(format=f"{format}, variable {height}")
    limits.check_grid(heights.size)
    meshes = _meshes([arrays[name] for name in coordinates], heights.shape)
    points = np.stack([*meshes, heights], -1).reshape(heights.size, -1)
    grid = from_points(points, range(1, heights.size + 1), "element")
    return grid._replace(format=format, labels=(*coordinates, height))


def _variables(raw: bytes) -> dict[str, np.ndarray]:
    """The arrays of real numbers, without the scalars."""
    from scipy.io import loadmat

    _check_unpacked_size(raw)
    try:
        found = loadmat(io.BytesIO(raw))
    except Exception:  # A damaged file fails in many ways.
        raise ValueError(_DAMAGED) from None
    return {
        name: array.astype(float).squeeze()
        for name, array in found.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and array.size > 1
        if not name.startswith("__")
    }


def _check_unpacked_size(raw: bytes) -> None:
    order, at, total = "<" if raw[126:128] == b"IM" else ">", _HEADER_BYTES, 0
    while raw.startswith(b"MATLAB") and at + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, at)
        element, at = raw[at + 8 : at + 8 + size], at + 8 + size
        try:
            room = limits.GRID_BYTES + 1 - total
            total += len(
                zlib.decompressobj().decompress(element, room) if kind == _COMPRESSED else element
            )
        except zlib.error:
            raise ValueError(_DAMAGED) from None
        limits.check("bytes or more when unpacked", total, limits.GRID_BYTES, "save the grid alone")


def _roles(arrays: dict[str, np.ndarray]) -> tuple[list[str], str]:
    """The coordinates and the height."""
    if not arrays:
        raise ValueError("it holds no array of real numbers: save one, outside any struct or cell")
    rank = max(array.ndim for array in arrays.values())
    axes = [name for name in arrays if name[0].lower() in "xyz"[:rank] and _is_axis(arrays[name])]
    heights = [name for name, array in arrays.items() if array.ndim == rank and name not in axes]
    if len(arrays) == 1:
        return [], next(iter(arrays))
    if len(heights) == 1 and len(axes) == rank == len({a[0].lower() for a in axes}):
        return sorted(axes, key=str.lower), heights[0]
    others = (
        [
            name
            for name in arrays
            if name not in heights and len(arrays[name]) in arrays[heights[0]].shape
        ]
        if heights
        else []
    )
    if len(heights) == 1 and len(others) < rank:
        return [], heights[0]
    raise ValueError(
        f"it holds the arrays {', '.join(list(arrays)[:20])}: choose with columns, as in "
        f'columns = ["{(heights or axes)[-1]}"], with any coordinates first'
    )


def _is_axis(array: np.ndarray) -> bool:
    """Whether it changes along one direction only."""
    return sum(bool(np.ptp(array, axis).any()) for axis in range(array.ndim)) == 1


def _meshes(coordinates: list[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    if all(array.shape == shape for array in coordinates):
        return tuple(coordinates)
    lengths = tuple(array.size for array in coordinates)
    if shape in (lengths[1::-1] + lengths[2:], lengths) and all(a.ndim == 1 for a in coordinates):
        is_meshgrid = shape == lengths[1::-1] + lengths[2:]  # And else it is `ndgrid`.
        return tuple(np.meshgrid(*coordinates, indexing="xy" if is_meshgrid else "ij"))
    raise ValueError(f"coordinates of sizes {lengths} do not fit heights of shape {shape}")
