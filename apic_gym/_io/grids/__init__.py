"""Grids of heights, in the files that instruments and programs write."""

from pathlib import Path

from apic_gym._io import limits
from apic_gym._io.grids import binary, plumed, tables, vectors
from apic_gym._io.grids.grid import Grid
from apic_gym._io.text import decode, read_bytes


def read_grid(path: Path, dimensions: int | None) -> Grid:
    """Read a grid, whose format shows in its contents. `dimensions` is given if it is known."""
    raw = read_bytes(path, limits.GRID_BYTES)
    if raw.startswith(binary.NPY_MARK) or path.suffix.lower() == ".npy":
        return binary.read_npy(raw, dimensions)
    if raw.startswith(binary.IMAGE_MARKS) or path.suffix.lower() in binary.IMAGE_SUFFIXES:
        return binary.read_image(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive: save the grid alone, as CSV or .npy")
    text = decode(raw)
    return plumed.read(text) if plumed.FIELDS.search(text) else tables.read(text, dimensions)


def read_vectors(path: Path) -> Grid:
    """Read a grid of vectors. The heights of the result hold a grid for each component."""
    raw = read_bytes(path, limits.GRID_BYTES)
    if raw.startswith(binary.NPY_MARK) or path.suffix.lower() == ".npy":
        return Grid(binary.load_npy(raw))
    return vectors.read(decode(raw))
