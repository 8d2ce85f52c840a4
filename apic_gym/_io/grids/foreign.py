"""Recognising unsupported file formats, so that the error can say how to convert the file."""

# ruff: noqa: E501 (The table is easiest to read with one format on a line.)

import re
from pathlib import Path

_NUMPY = "and save the array with numpy.save"
_GWYDDION = "open it in Gwyddion, and export an ASCII data matrix"
_GDAL = "convert it with gdal_translate -of AAIGrid"
_SAMPLES = "make a landscape of its samples first, as with gmx sham or plumed sum_hills"

# Each entry has the format's name, a pattern for its first bytes, its suffixes, and the remedy.
# The pattern (?!) never matches, so such a format is recognised by its suffix alone.
_FORMATS = (
    ("a MATLAB 7.3 file", rb"MATLAB 7\.3", "", "save it again with save(…, '-v7')"),
    ("a binary file of Octave", rb"Octave-1-[LB]", "", "save it again with save -v7"),
    ("a binary file of Tecplot", rb"#!TDV|#!SZPLT", "", "export it as text"),
    ("a binary file of DaVis", rb"(?!)", ".vc7 .im7", "export it as text"),
    ("an HDF5 or NetCDF file", rb"\x89HDF|CDF[\x01\x02\x05]", "", f"open it with h5py or xarray, {_NUMPY}"),
    ("a compressed file", rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf", "", "unpack it"),
    ("an old Excel workbook", rb"\xd0\xcf\x11\xe0", "", "save it as .xlsx or CSV"),
    ("an OpenDocument workbook", rb"PK.{0,99}opendocument", "", "save it as .xlsx or CSV"),
    ("a NumPy archive", rb"PK\x03\x04.{26,99}?\.npy", "", f"open it with numpy.load, {_NUMPY}"),
    ("an archive or a damaged workbook", rb"PK\x03\x04", "", "unpack it, or save the grid as CSV"),
    ("a pickle", rb"\x80[\x02-\x05]", "", f"loading one runs code, so load it if you trust it, {_NUMPY}"),
    ("a Parquet or Feather table", rb"PAR1|ARROW1", "", "open it with pandas, and save it as CSV"),
    ("a probe microscope's file", rb"GWY[OP]|Gwyddion Simple|\\\*File list|:NANONIS", ".ibw .jpk .sxm .spm .nid", _GWYDDION),
    ("an OpenDX grid", rb"(?:#[^\n]*\n|\s)*+object \S+ class", "", f"open it with GridDataFormats, {_NUMPY}"),
    ("an MRC or CCP4 map", rb".{208}MAP ", "", f"open it with mrcfile, {_NUMPY}"),
    ("a FITS image", rb"SIMPLE  =", "", f"open it with astropy, {_NUMPY}"),
    ("a VTK file", rb"# vtk DataFile|.{0,99}<VTKFile", "", f"open it with PyVista, {_NUMPY}"),
    ("a raster for maps", rb"DS(?:AA|BB|RB)\b|north:\s", ".hgt .bil .flt .adf .dem .img", _GDAL),
    ("an XCrySDen or VASP grid", rb".*?BEGIN_BLOCK_DATAGRID", ".xsf .chgcar .locpot", "convert it to a cube file with ASE"),
    ("a structure or a trajectory", rb"(?:ATOM  |HETATM|CRYST1|ITEM: )", ".pdb .gro .xtc .trr .dcd .edr", _SAMPLES),
    ("a gradient or a count from Colvars", rb"(?!)", ".grad .zgrad .ti.force .count .zcount", "give the .pmf file of that run"),
    ("JSON", rb'\s*(?:\{\s*"|\[\s*[\[{])', "", f"load it in Python, {_NUMPY}"),
    ("a document or a web page", rb"%PDF|\s*<(?:\?xml|!(?i:doctype)|html|svg)", "", "give the data behind it, as CSV"),
    ("a pointer of Git LFS", rb"version \S+git-lfs", "", "fetch the file with git lfs pull"),
)  # fmt: skip


def refuse_unsupported(raw: bytes, path: Path) -> None:
    """Raise ValueError, with advice on converting, if the file has a known unsupported format."""
    for name, mark, suffixes, remedy in _FORMATS:
        has_suffix = path.name.lower().endswith(tuple(suffixes.split()))
        if re.match(mark, raw[:4096], re.DOTALL) or has_suffix:
            raise ValueError(f"it is {name}, which is not read: {remedy}")
