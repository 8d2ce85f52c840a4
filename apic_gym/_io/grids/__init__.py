"""Reading grids of heights or velocities from the files that instruments and programs write.

`read_grid` and `read_vectors` detect the format, and call the module for that format. A module for
a text format has a pattern `SIGNATURE` that recognises the format, and a function `read`. Most
formats contain a table of numbers, which passes through these modules in turn:

    rows       splits the text into rows of cells
    notes      removes free text beside the numbers
    cells      finds the headings, and parses the numbers into a `Table`
    layouts    decides which columns are the coordinates and the height (`components`, for flows)
    points     arranges the points on a `Grid`
"""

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
from apic_gym._io.grids.foreign import refuse_unsupported
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.quantities import as_energy
from apic_gym._io.text import decode, read_bytes

# The format of a text is detected from this many characters at its start.
_DETECTION_LENGTH = 100_000
# The text formats, in the order in which they are tried. Any other text is read as a plain table.
_TEXT_FORMATS = plumed, xpm, esri, wham, colvars, xvg, octave, gnuplot, tecplot, cube


def read_grid(path: Path, options: ReadOptions) -> Grid:
    """Read a grid of heights from a file, detecting the format from the contents.

    If the file's labels say that the values are not energies (a probability or a gradient, say),
    this raises ValueError or attaches a warning to the grid. A bias potential from PLUMED is
    negated.
    """
    grid = _read_values(path, options)
    if grid.format == "Colvars" and not options.columns:
        grid = colvars.check_name(path.name, grid)
    return as_energy(grid, options)


def read_vectors(path: Path, options: ReadOptions) -> list[Grid]:
    """Read a velocity field from a file, and return one `Grid` for each component, x first.

    The file may be a text table, an Excel workbook or a .npy array. A table, or a 2-D array of
    several rows, has the coordinates and the components in its columns. Any other array holds the
    components' grids, as in shape (2, ny, nx). A missing vector is NaN in the result. MATLAB and
    Octave files, and other unsupported formats, raise ValueError.
    """
    raw = _read_contents(path, options)
    if xlsx.is_workbook(raw):
        text, format_name = xlsx.as_text(raw, options)
        return [grid._replace(format=format_name) for grid in vectors.read(text, options)]
    if raw.startswith(binary.NPY_MARK) or path.suffix.lower() == ".npy":
        array = binary.load_npy(raw)
        # An array of shape (1, nx) is a one-dimensional flow, and not a table with a single row.
        is_table = array.ndim == 2 and len(array) > 1 and array.size > 0
        if is_table:
            return vectors.from_table(Table.of(array), options, "NumPy")
        return [grid._replace(format="NumPy") for grid in vectors.from_array(array)]
    refuse_unsupported(raw, path)
    is_matlab = raw.startswith(matlab.SIGNATURE)
    text = "" if is_matlab else _decode_grid_text(raw, path)  # A MATLAB file is binary.
    if is_matlab or octave.SIGNATURE.search(text):
        raise ValueError(
            "MATLAB and Octave files are not supported for a flow: save a table, as with "
            "csvwrite('flow.csv', [x(:) y(:) u(:) v(:)])"
        )
    return vectors.read(text, options)


def _read_values(path: Path, options: ReadOptions) -> Grid:
    """Detect the file's format, and return the grid of values that the format's reader finds.

    The format is recognised mainly by the contents, and in a few cases by the suffix. Text in no
    known format is read as a plain table. This does not check whether the values are energies.
    """
    raw, suffix = _read_contents(path, options), path.suffix.lower()
    if xlsx.is_workbook(raw):
        return xlsx.read(raw, options)
    if raw.startswith(binary.NPY_MARK):
        return binary.read_npy(raw, options)
    if raw.startswith(binary.IMAGE_MARKS):
        return binary.read_image(raw)
    refuse_unsupported(raw, path)
    if raw.startswith(matlab.SIGNATURE) or (suffix == ".mat" and b"\0" in raw[:20]):
        return matlab.read(raw, options)
    if suffix == ".npy":
        return binary.read_npy(raw, options)
    if suffix in binary.IMAGE_SUFFIXES:
        return binary.read_image(raw)
    text = _decode_grid_text(xpm.replace_nul_bytes(raw), path)
    if suffix in (".cube", ".cub"):
        return cube.read(text, options)
    if gwyddion.is_export(text):
        return gwyddion.read(text, options)
    reader = next(
        (each for each in _TEXT_FORMATS if each.SIGNATURE.search(text[:_DETECTION_LENGTH])), tables
    )
    return reader.read(text, options)


def _read_contents(path: Path, options: ReadOptions) -> bytes:
    """Return the file's bytes, after checking that only a workbook has a sheet requested."""
    raw = read_bytes(path, limits.GRID_BYTES)
    if options.sheet is not None and not xlsx.is_workbook(raw):
        raise ValueError("it is not an .xlsx workbook: leave sheet out")
    return raw


def _decode_grid_text(raw: bytes, path: Path) -> str:
    """Decode the file's bytes, and refuse an XYZ file of atoms, which could pass for a table."""
    text = decode(raw)
    if xyz.is_structure(text, path.suffix.lower()):
        raise ValueError(
            "it is a structure, with the positions of atoms, and not a grid: give it as the start"
        )
    return text
