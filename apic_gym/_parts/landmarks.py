"""Where a part has features so narrow that probing it at random could miss them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Landmarks(NamedTuple):
    """The wells and hills that one particle can meet.

    Attributes:
        points: their centres, (M, d).
        heights: how far each stands above its surroundings, (M,). A well's is negative.
        widths: the standard deviation of a Gaussian as wide, (M,).
    """

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray

    @classmethod
    def joined(cls, several: Iterable["Landmarks"], dimension: int) -> "Landmarks":
        """All in one, which may be empty."""
        empty = np.zeros((0, dimension)), np.zeros(0), np.zeros(0)
        return cls(*map(np.concatenate, zip(empty, *several, strict=True)))

    def select(self, which: np.ndarray) -> "Landmarks":
        """Those that a mask or an array of indices picks."""
        return Landmarks(*(array[which] for array in self))

    def scaled(self, factor: float) -> "Landmarks":
        """Those of the part times `factor`."""
        heights = factor * self.heights
        return self._replace(heights=heights).select(heights != 0)
