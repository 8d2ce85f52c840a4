"""Where things lie in a frame, in pixels."""

import dataclasses
from typing import NamedTuple

import numpy as np

from apic_gym._rendering.terrain import Terrain
from apic_gym._rendering.view import View


class Box(NamedTuple):
    """A rectangle of pixels."""

    left: int
    top: int
    width: int
    height: int


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """The layout of a square frame of `size` pixels, and the map from positions to pixels.

    In one dimension, the particles ride on a curve and their trails run down a strip below it.
    """

    view: View
    terrain: Terrain | None
    size: int

    @property
    def unit(self) -> float:
        """The pixels in one unit of line width or type size. Small frames get bolder ones."""
        return max(self.size / 640, min(self.size / 500, (self.size / 640) ** 0.6))

    @property
    def is_curve(self) -> bool:
        """Whether the task has one dimension."""
        return len(self.view.axes) == 1

    @property
    def is_live(self) -> bool:
        """Whether the landscape changes."""
        return self.terrain is not None and self.terrain.later is not None

    def at(self, t: float, x: np.ndarray) -> "Stage":
        """With the landscape as it is at time t, with the particles at x."""
        if self.terrain is None or self.terrain.later is None:
            return self
        return dataclasses.replace(
            self, terrain=self.terrain._replace(heights=self.terrain.later(t, x))
        )

    @property
    def inside(self) -> Box:
        """The part of the plot that lies in a periodic box."""
        left, top, width, height = self.plot
        shares = np.clip((self.view.box - self.view.bounds[:, :1]) / self.view.width, 0, 1)
        (x0, x1), (y0, y1) = shares[0], (0, 1) if self.is_curve else shares[1]
        return Box(
            *map(
                round,
                (left + x0 * width, top + (1 - y1) * height, (x1 - x0) * width, (y1 - y0) * height),
            )
        )

    @property
    def plot(self) -> Box:
        """All that the particles and trails may cover."""
        left, top = round(60 * self.unit), round(82 * self.unit)
        side = self.size - round(140 * self.unit)
        return Box(left, top, side + self.is_curve * round(52 * self.unit), side)

    @property
    def scene(self) -> Box:
        """The landscape."""
        plot = self.plot
        return plot._replace(height=round(0.62 * plot.height)) if self.is_curve else plot

    @property
    def strip(self) -> Box:
        """Position against time, in one dimension."""
        plot, height = self.plot, round(0.35 * self.plot.height)
        return plot._replace(top=plot.top + plot.height - height, height=height)

    @property
    def height_range(self) -> tuple[float, float]:
        """The heights at the bottom and the top of the scene, in one dimension."""
        low, high = self.terrain.limits if self.terrain else (-1.0, 1.0)
        return low - 0.14 * (high - low), high + 0.08 * (high - low)

    def curve(self, x: np.ndarray) -> np.ndarray:
        """The height at which to draw a particle at x, in one dimension."""
        if self.terrain is None:
            return np.zeros_like(x)
        (grid,), heights = self.terrain.grid, self.terrain.heights
        known = np.isfinite(heights)
        return np.clip(np.interp(x, grid[known], heights[known]), *self.terrain.limits)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        """Map positions (..., d) to pixels (..., 2)."""
        shown = (self.view.project(x) - self.view.bounds[:, 0]) / self.view.width
        shown = np.clip(shown, -4, 5)  # Far enough out of sight, and safe to draw.
        if self.is_curve:
            low, high = self.height_range
            shown = np.concatenate([shown, (self.curve(x) - low) / (high - low)], -1)
        left, top, width, height = self.scene
        return (left, top + height) + shown * (width, -height)

    def trail_pixels(self, history: np.ndarray, progress: np.ndarray) -> np.ndarray:
        """Map positions (K, N, d), at fractions (K,) of the horizon, to pixels (K, N, 2)."""
        pixels = self.pixels(history)
        if self.is_curve:
            pixels[..., 1] = self.strip.top + self.strip.height * progress[:, None]
        return pixels

    def position(self, pixel: tuple[float, float]) -> np.ndarray:
        """The coordinates shown at a pixel."""
        left, top, width, height = self.scene
        shown = np.array([(pixel[0] - left) / width, 1 - (pixel[1] - top) / height])
        return self.view.bounds[:, 0] + self.view.width * shown[: len(self.view.axes)]
