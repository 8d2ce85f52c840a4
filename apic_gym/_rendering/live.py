"""A landscape that changes, drawn for each frame. Matplotlib would take too long."""

import numpy as np
from PIL import Image

from apic_gym._rendering import style
from apic_gym._rendering.backdrop import HEIGHT_COLOURS, contour_levels
from apic_gym._rendering.stage import Stage

_PALETTE = 255 * HEIGHT_COLOURS(np.arange(256))[:, :3].astype(np.float32)
_CONTOUR = 0.2  # How white a contour is, as on a still landscape.


def draw_ground(stage: Stage) -> np.ndarray:
    """The stage's scene, as RGB (height, width, 3)."""
    colours = _curve(stage) if stage.is_curve else _plane(stage)
    return colours.astype(np.uint8)


def _plane(stage: Stage) -> np.ndarray:
    assert stage.terrain is not None
    (low, high), size = stage.terrain.limits, stage.scene[2:]
    known = np.isfinite(stage.terrain.heights[::-1])
    coarse = np.nan_to_num((stage.terrain.heights[::-1] - low) / (high - low)).clip(-1, 2)
    shares = np.asarray(Image.fromarray(np.float32(coarse)).resize(size, Image.Resampling.BICUBIC))
    first, second, *_ = (contour_levels(low, high) - low) / (high - low)
    rungs = (shares - np.float32(first)) / np.float32(second - first)
    pixels_away = np.abs(rungs - np.rint(rungs)) / (np.hypot(*np.gradient(rungs)) + 1e-6)
    line = _CONTOUR * np.clip(1 - pixels_away, 0, 1)[..., None]
    colours = _PALETTE[(255 * shares.clip(0, 1)).astype(np.uint8)] * (1 - line) + 255 * line
    return np.where(np.asarray(Image.fromarray(known).resize(size))[..., None], colours, style.PAGE)


def _curve(stage: Stage) -> np.ndarray:
    _, top, width, height = stage.scene
    left, right = stage.view.bounds[0]
    ground = stage.pixels(np.linspace(left, right, width)[:, None])[:, 1] - top
    depth = np.arange(height)[:, None] - ground
    shades = _PALETTE[np.linspace(255, 33, height).astype(np.uint8)][:, None]
    colours = np.where((depth > 0)[..., None], shades, style.PAGE)
    pixels_away = np.abs(depth) / np.hypot(1, np.gradient(ground))
    line = np.clip(1.1 * stage.unit + 0.5 - pixels_away, 0, 1)[..., None]
    return colours * (1 - line) + np.array(style.HEIGHTS[-1]) * line
