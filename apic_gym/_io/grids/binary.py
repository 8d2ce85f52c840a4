"""NumPy's .npy files and greyscale images. Each has its size checked before it is decoded."""

import io
import math
import warnings

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.cells import Table
from apic_gym._io.grids.grid import Grid, Wishes
from apic_gym._io.grids.layouts import arrange
from apic_gym._io.numbers import number

NPY_MARK = b"\x93NUMPY"
IMAGE_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8")
IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".webp")
# Not all that Pillow knows: for some formats it runs other programs.
_FORMATS = ("PNG", "TIFF", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_GDAL_NODATA = 42113  # The tag of a GeoTIFF that holds its marker for cells without data.
_TINT = 4  # Levels of 255 by which lossy compression may leave a grey off neutral.


def read_npy(raw: bytes, wishes: Wishes) -> Grid:
    """An array of heights, or rows of coordinates and a height."""
    return from_array(load_npy(raw).squeeze(), wishes)._replace(format="NumPy")


def from_array(array: np.ndarray, wishes: Wishes) -> Grid:
    """The grid that an array from a file holds."""
    if array.ndim != 2 or not array.size:
        return Grid(array)
    return arrange(Table.of(array), wishes)


def load_npy(raw: bytes) -> np.ndarray:
    """An array of real numbers. It is never unpickled."""
    file, npy = io.BytesIO(raw), np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    except Exception:  # A damaged header fails in many ways.
        raise ValueError("it is no .npy file, or a damaged one: write it with numpy.save") from None
    if dtype.kind not in "biuf":
        raise ValueError("it must hold real numbers only: save an array of floats")
    tall = len(shape) == 2 and shape[1] <= 4
    limits.check_grid(shape[0] if tall else math.prod(shape))
    if len(raw) - file.tell() < math.prod(shape) * dtype.itemsize:
        raise ValueError("it is cut short: write it again with numpy.save")
    return np.load(io.BytesIO(raw), allow_pickle=False).astype(float)


def read_image(raw: bytes) -> Grid:
    """Black is 0 and white is 1, and y points up. An image of floats keeps its values."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            opened = Image.open(io.BytesIO(raw), formats=_FORMATS)
        limits.check_grid(opened.width * opened.height)
        if getattr(opened, "n_frames", 1) > 1:
            raise ValueError("it holds several frames: save the one that you mean")
        image = ImageOps.exif_transpose(opened)
        deep = image.mode.startswith(("I", "F"))
        pixels = np.asarray(image if deep else image.convert("RGBA"))[::-1]
    except Image.DecompressionBombError:
        raise ValueError(f"it has over the limit of {limits.GRID_POINTS:,} grid points") from None
    except (OSError, SyntaxError, EOFError):
        raise ValueError("it is no image, or a damaged one: save it again as PNG or TIFF") from None
    if deep:
        marker = number(str(getattr(opened, "tag_v2", {}).get(_GDAL_NODATA, "")))
        is_missing = marker is not None and np.isclose(pixels, marker, 1e-6, 0, equal_nan=True)
        heights = pixels / (1.0 if image.mode == "F" else 65535.0)
        return Grid(np.where(is_missing, np.inf, heights), format="image")
    if np.ptp(pixels[..., :3], axis=-1).max() > _TINT:
        raise ValueError("it is in colour, and a colour has no one height: save it in greyscale")
    if pixels[..., 3].min() < 255:
        raise ValueError("it has transparent pixels, which have no height: fill them with a grey")
    return Grid(pixels[..., :3].mean(-1) / 255, format="image")
