"""Reading NumPy's .npy files and greyscale images. Sizes are checked before decoding the data."""

import io
import math
import warnings

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.grids.layouts import table_to_grid
from apic_gym._io.numbers import parse_number

NPY_MARK = b"\x93NUMPY"
IMAGE_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8")
IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".webp")
# Pillow may only use these decoders, because for some other formats it runs external programs.
_FORMATS = ("PNG", "TIFF", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_GDAL_NODATA = 42113  # The tag of a GeoTIFF that holds its marker for cells without data.
# Lossy compression can make a grey pixel's R, G and B differ by this much, out of 255.
_MAX_TINT = 4


def read_npy(raw: bytes, options: ReadOptions) -> Grid:
    """Read a .npy file that holds an array of heights, or rows of coordinates and a height."""
    return from_array(load_npy(raw).squeeze(), options)._replace(format="NumPy")


def from_array(array: np.ndarray, options: ReadOptions) -> Grid:
    """Convert an array from a file to a grid. A 2-D array may be a matrix or a table of points."""
    if array.ndim != 2 or not array.size:
        return Grid(array)
    return table_to_grid(Table.of(array), options)


def load_npy(raw: bytes) -> np.ndarray:
    """Parse the bytes of a .npy file into an array of floats, without ever unpickling."""
    file, npy = io.BytesIO(raw), np.lib.format
    try:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except Exception:  # A damaged header fails in many ways.
        raise ValueError("it is not a .npy file, or is damaged: write it with numpy.save") from None
    if dtype.kind not in "biuf":
        raise ValueError("it must hold real numbers only: save an array of floats")
    is_point_table = len(shape) == 2 and shape[1] <= 4  # Up to three coordinates and a height.
    limits.check_grid(shape[0] if is_point_table else math.prod(shape))
    if len(raw) - file.tell() < math.prod(shape) * dtype.itemsize:
        raise ValueError("it is cut short: write it again with numpy.save")
    return np.load(io.BytesIO(raw), allow_pickle=False).astype(float)


def read_image(raw: bytes) -> Grid:
    """Read a greyscale image as heights from 0 (black) to 1 (white), with y pointing up.

    An image of floats keeps its values. A GeoTIFF's pixels without data become infinite. Colour,
    transparency or several frames raise ValueError.
    """
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            opened = Image.open(io.BytesIO(raw), formats=_FORMATS)
        limits.check_grid(opened.width * opened.height)
        if getattr(opened, "n_frames", 1) > 1:
            raise ValueError("it holds several frames: save the one that you mean")
        image = ImageOps.exif_transpose(opened)
        is_high_bit_depth = image.mode.startswith(("I", "F"))
        pixels = np.asarray(image if is_high_bit_depth else image.convert("RGBA"))[::-1]
    except Image.DecompressionBombError:
        raise ValueError(f"it has over the limit of {limits.GRID_POINTS:,} grid points") from None
    except (OSError, SyntaxError, EOFError):
        raise ValueError(
            "it is not an image, or is damaged: save it again as PNG or TIFF"
        ) from None
    if is_high_bit_depth:  # Floats, or integers that are assumed to have 16 bits.
        marker = parse_number(str(getattr(opened, "tag_v2", {}).get(_GDAL_NODATA, "")))
        is_missing = marker is not None and np.isclose(pixels, marker, 1e-6, 0, equal_nan=True)
        heights = pixels / (1.0 if image.mode == "F" else 65535.0)
        return Grid(np.where(is_missing, np.inf, heights), format="image")
    if np.ptp(pixels[..., :3], axis=-1).max() > _MAX_TINT:
        raise ValueError("it is in colour, and a colour has no one height: save it in greyscale")
    if pixels[..., 3].min() < 255:
        raise ValueError("it has transparent pixels, which have no height: fill them with a grey")
    return Grid(pixels[..., :3].mean(-1) / 255, format="image")
