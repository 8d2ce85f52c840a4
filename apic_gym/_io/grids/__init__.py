"""Grids of heights, in the files that instruments and programs write. Each format has a module."""

from pathlib import Path

from apic_gym._io import limits, xyz
from apic_gym._io.grids import (
    binary,
    colvars,
    cube,
    esri,
    gnuplot,
    gwyddion,
    matlab,
    octave,
    plumed,
    tables,
    tecplot,
    vectors,
    wham,
    xlsx,
    xpm,
    xvg,
)
from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.foreign import refuse_foreign
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.grids.quantities import as_energy
from apic_gym._io.text import decode, read_bytes

_HEADER = 100_000  # Characters, within which a text shows its format.
_TEXTS = plumed, xpm, esri, wham, colvars, xvg, octave, gnuplot, tecplot, cube


def read_grid(path: Path, wishes: Wishes) -> Grid:
    """Read a grid of heights, whose format shows in its contents."""
    grid = _read_values(path, wishes)
    if grid.format == "Colvars" and not wishes.columns:
        grid = colvars.check_name(path.name, grid)
    return as_energy(grid, wishes)


def read_vectors(path: Path, wishes: Wishes) -> list[Grid]:
    """Read a grid of vectors, as one grid for each component."""
    raw = _contents(path, wishes)
    if xlsx.is_workbook(raw):
        text, format = xlsx.as_text(raw, wishes)
        return [grid._replace(format=format) for grid in vectors.read(text, wishes)]
    if raw.startswith(binary.NPY_MARK) or path.suffix.lower() == ".npy":
        array = binary.load_npy(raw)
        if array.ndim == 2 and len(array) > 1 and array.size:
            return vectors.from_table(Table.of(array), wishes, "NumPy")
        return [grid._replace(format="NumPy") for grid in vectors.from_array(array)]
    refuse_foreign(raw, path)
    if raw.startswith(matlab.MARK) or octave.MARK.search(text := _text(raw, path)):
        raise ValueError(
            "a flow is not read from the variables of MATLAB or Octave: save a table, as with "
            "csvwrite('flow.csv', [x(:) y(:) u(:) v(:)])"
        )
    return vectors.read(text, wishes)


def _read_values(path: Path, wishes: Wishes) -> Grid:
    raw, suffix = _contents(path, wishes), path.suffix.lower()
    if xlsx.is_workbook(raw):
        return xlsx.read(raw, wishes)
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
    text = _text(xpm.without_nul(raw), path)
    if suffix in (".cube", ".cub"):
        return cube.read(text, wishes)
    if gwyddion.is_export(text):
        return gwyddion.read(text, wishes)
    reader = next((each for each in _TEXTS if each.MARK.search(text[:_HEADER])), tables)
    return reader.read(text, wishes)


def _contents(path: Path, wishes: Wishes) -> bytes:
    raw = read_bytes(path, limits.GRID_BYTES)
    if wishes.sheet is not None and not xlsx.is_workbook(raw):
        raise ValueError("it is no .xlsx workbook: leave sheet out")
    return raw


def _text(raw: bytes, path: Path) -> str:
    text = decode(raw)
    if xyz.is_structure(text, path.suffix.lower()):
        raise ValueError(
            "it is a structure, with the positions of atoms, and no grid: give it as the start"
        )
    return text
