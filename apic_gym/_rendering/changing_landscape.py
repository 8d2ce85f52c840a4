"""Draw a landscape that changes over time, using NumPy because matplotlib is too slow per frame."""

import functools

import numpy as np
from PIL import Image

from apic_gym._rendering.backdrop import contour_levels, height_colours
from apic_gym._rendering.geometry import FrameGeometry
from apic_gym._rendering.style import Theme

_CONTOUR_OPACITY = 0.2  # The opacity of the contours, the same as on a static landscape.


def draw_landscape(geometry: FrameGeometry) -> np.ndarray:
    """Draw the landscape as an RGB array (height, width, 3) that fills the frame's area for it."""
    colours = _colour_1d(geometry) if geometry.is_1d else _colour_2d(geometry)
    return colours.astype(np.uint8)


def _colour_2d(geometry: FrameGeometry) -> np.ndarray:
    """Return the pixel colours of a two-dimensional landscape, with anti-aliased contour lines."""
    assert geometry.terrain is not None
    low, high = geometry.terrain.limits
    size = geometry.landscape_area[2:]
    # Reverse the rows, because an image starts at the top and the grid at the bottom.
    known = np.isfinite(geometry.terrain.heights[::-1])
    coarse = np.nan_to_num((geometry.terrain.heights[::-1] - low) / (high - low)).clip(-1, 2)
    normalised = np.asarray(
        Image.fromarray(np.float32(coarse)).resize(size, Image.Resampling.BICUBIC)
    )
    first, second, *_ = (contour_levels(low, high) - low) / (high - low)
    # Measure the heights in contour spacings, so that contours lie at whole numbers. Dividing by
    # the gradient then gives each pixel's distance from the nearest contour.
    levels = (normalised - np.float32(first)) / np.float32(second - first)
    pixels_away = np.abs(levels - np.rint(levels)) / (np.hypot(*np.gradient(levels)) + 1e-6)
    line = _CONTOUR_OPACITY * np.clip(1 - pixels_away, 0, 1)[..., None]
    shades = _palette(geometry.theme)[(255 * normalised.clip(0, 1)).astype(np.uint8)]
    colours = shades * (1 - line) + np.array(geometry.theme.contour, np.float32) * line
    is_shown = np.asarray(Image.fromarray(known).resize(size))
    return np.where(is_shown[..., None], colours, geometry.theme.page)


def _colour_1d(geometry: FrameGeometry) -> np.ndarray:
    """Return the pixel colours of a one-dimensional landscape: a curve, filled in below."""
    width, height = geometry.landscape_area[2:]
    bottom, top = geometry.height_range
    left, right = geometry.view.bounds[0]
    heights = geometry.curve_height(np.linspace(left, right, width), overshoot=1)
    curve_row = height * (top - heights) / (top - bottom)
    depth = np.arange(height)[:, None] - curve_row  # How far each pixel lies below the curve.
    shades = _palette(geometry.theme)[np.linspace(255, 33, height).astype(np.uint8)][:, None]
    colours = np.where((depth > 0)[..., None], shades, geometry.theme.page)
    pixels_away = np.abs(depth) / np.hypot(1, np.gradient(curve_row))
    line = np.clip(1.1 * geometry.scale + 0.5 - pixels_away, 0, 1)[..., None]
    return colours * (1 - line) + np.array(geometry.theme.curve) * line


@functools.cache
def _palette(theme: Theme) -> np.ndarray:
    return 255 * height_colours(theme)(np.arange(256))[:, :3].astype(np.float32)
