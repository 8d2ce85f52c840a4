"""Grids of heights, in the files that instruments and programs write. Each format has a module."""

from pathlib import Path

from apic_gym._io import limits
from apic_gym._io.grids import (
    binary,
    colvars,
    cube,
    esri,
    gwyddion,
    matlab,
    plumed,
    tables,
    vectors,
    wham,
    xlsx,
    xpm,
    xvg,
)
from apic_gym._io.grids.foreign import refuse_foreign
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.text import decode, read_bytes

_HEADER = 100_000  # Characters, within which a text shows its format.
_TEXTS = plumed, xpm, esri, wham, colvars, xvg, cube


def read_grid(path: Path, wishes: Wishes) -> Grid:
    """Read a grid, whose format shows in its contents."""
    raw, suffix = read_bytes(path, limits.GRID_BYTES), path.suffix.lower()
    if xlsx.is_workbook(raw):
        return xlsx.read(raw, wishes)
    if wishes.sheet is not None:
        raise ValueError("it is no .xlsx workbook: leave sheet out")
    if raw.startswith(binary.NPY_MARK):
        return binary.read_npy(raw, wishes)
    if raw.startswith(binary.IMAGE_MARKS):
        return binary.read_image(raw)
    refuse_foreign(raw, path)
    if raw.startswith(matlab.MARK) or (suffix == ".mat" and b"\0" in raw[:20]):
        return matlab.read(raw, wishes)
    if suffix == ".npy":
        return binary.read_npy(raw, wishes)
    if suffix in binary.IMAGE_SUFFIXES:
        return binary.read_image(raw)
    text = decode(raw)
    if suffix in (".cube", ".cub"):
        return cube.read(text, wishes)
    if gwyddion.is_export(text):
        return gwyddion.read(text, wishes)
    reader = next((each for each in _TEXTS if each.MARK.search(text[:_HEADER])), tables)
    return reader.read(text, wishes)


def read_vectors(path: Path) -> list[Grid]:
    """Read a grid of vectors, as one grid for each component."""
    raw = read_bytes(path, limits.GRID_BYTES)
    if raw.startswith(binary.NPY_MARK) or path.suffix.lower() == ".npy":
        return vectors.from_array(binary.load_npy(raw))
    refuse_foreign(raw, path)
    return vectors.read(decode(raw))
