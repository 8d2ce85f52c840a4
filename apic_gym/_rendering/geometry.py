"""The geometry of a frame: where its areas lie, and how positions map to pixels."""

import dataclasses
from typing import NamedTuple

import numpy as np

from apic_gym._rendering.style import DARK, Theme
from apic_gym._rendering.terrain import Terrain
from apic_gym._rendering.view import View


class Box(NamedTuple):
    """A rectangle of pixels."""

    left: int
    top: int
    width: int
    height: int


@dataclasses.dataclass(frozen=True, eq=False)
class FrameGeometry:
    """The layout of a square frame of `size` pixels, and the map from positions to pixels.

    `view` is the region of space that is shown. `terrain` is the landscape sampled over that
    region, or None if the landscape is flat.

    In one dimension, the particles are drawn on the curve of the potential, and their trails in a
    strip below the curve, in which time runs downwards.
    """

    view: View
    terrain: Terrain | None
    size: int
    theme: Theme = DARK

    @property
    def scale(self) -> float:
        """The factor from nominal line widths and font sizes to pixels.

        It is 1 for a frame of 640 pixels. Small frames get relatively bolder lines and text.
        """
        return max(self.size / 640, min(self.size / 500, (self.size / 640) ** 0.6))

    @property
    def is_1d(self) -> bool:
        """Whether the task has one dimension."""
        return len(self.view.axes) == 1

    @property
    def landscape_changes(self) -> bool:
        """Whether the landscape changes during an episode, and so must be drawn for each frame."""
        return self.terrain is not None and self.terrain.later is not None

    def at(self, t: float, x: np.ndarray, *parameters: np.ndarray) -> "FrameGeometry":
        """Return a copy whose landscape is sampled at time t, with the particles at x (N, d).

        The positions matter if particles are the centres of wells. A `PotentialControl` needs its
        `parameters` too. A static landscape needs no new sample, so the geometry is then returned.
        """
        if self.terrain is None or self.terrain.later is None:
            return self
        return dataclasses.replace(
            self, terrain=self.terrain._replace(heights=self.terrain.later(t, x, *parameters))
        )

    @property
    def periodic_area(self) -> Box:
        """The pixels of the plot area that lie inside the periodic box, or all without a box."""
        left, top, width, height = self.plot_area
        fractions = np.clip(
            (self.view.periodic_bounds - self.view.bounds[:, :1]) / self.view.width, 0, 1
        )
        x0, x1 = fractions[0]
        y0, y1 = (0, 1) if self.is_1d else fractions[1]
        return Box(
            left=round(left + x0 * width),
            top=round(top + (1 - y1) * height),
            width=round((x1 - x0) * width),
            height=round((y1 - y0) * height),
        )

    @property
    def plot_area(self) -> Box:
        """The rectangle in which particles and trails may be drawn."""
        left, top = round(68 * self.scale), round(82 * self.scale)
        side = self.size - round(162 * self.scale)
        return Box(left, top, side + self.is_1d * round(66 * self.scale), side)

    @property
    def landscape_area(self) -> Box:
        """The rectangle for the landscape: the plot area, or in one dimension its top part."""
        plot = self.plot_area
        return plot._replace(height=round(0.62 * plot.height)) if self.is_1d else plot

    @property
    def time_strip(self) -> Box:
        """The rectangle below a one-dimensional landscape that shows position against time."""
        plot = self.plot_area
        height = round(0.35 * plot.height)
        return plot._replace(top=plot.top + plot.height - height, height=height)

    @property
    def height_range(self) -> tuple[float, float]:
        """The heights at the bottom and the top of the landscape area, in one dimension."""
        low, high = self.terrain.limits if self.terrain else (-1.0, 1.0)
        return low - 0.14 * (high - low), high + 0.08 * (high - low)

    def curve_height(self, x: np.ndarray, overshoot: float = 0) -> np.ndarray:
        """Return the height at which to draw a particle at x on a one-dimensional landscape.

        It may leave the landscape's range by `overshoot` times that range.
        """
        if self.terrain is None:
            return np.zeros_like(x)
        (grid,) = self.terrain.grid
        heights = self.terrain.heights
        known = np.isfinite(heights)
        limits = self.terrain.limits + overshoot * np.ptp(self.terrain.limits) * np.array([-1, 1])
        return np.clip(np.interp(x, grid[known], heights[known]), *limits)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        """Map positions (..., d) to pixels (..., 2), counted from the frame's top left corner.

        In one dimension, a position is placed on the curve of the landscape.
        """
        shown = (self.view.project(x) - self.view.bounds[:, 0]) / self.view.width
        # Keep distant points well outside the view, but at pixel values that are safe to draw.
        shown = np.clip(shown, -4, 5)
        if self.is_1d:
            low, high = self.height_range
            shown = np.concatenate([shown, (self.curve_height(x) - low) / (high - low)], -1)
        left, top, width, height = self.landscape_area
        return (left, top + height) + shown * (width, -height)

    def trail_pixels(self, history: np.ndarray, progress: np.ndarray) -> np.ndarray:
        """Map positions (K, N, d), at fractions (K,) of the horizon, to pixels (K, N, 2).

        In one dimension the pixels lie in the strip of position against time, not on the landscape.
        """
        pixels = self.pixels(history)
        if self.is_1d:
            pixels[..., 1] = self.time_strip.top + self.time_strip.height * progress[:, None]
        return pixels

    def position(self, pixel: tuple[float, float]) -> np.ndarray:
        """Return the values of the displayed coordinates at a pixel. This inverts `pixels`."""
        left, top, width, height = self.landscape_area
        shown = np.array([(pixel[0] - left) / width, 1 - (pixel[1] - top) / height])
        return self.view.bounds[:, 0] + self.view.width * shown[: len(self.view.axes)]
