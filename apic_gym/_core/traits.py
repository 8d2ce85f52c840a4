"""The descriptions that a part gives of itself: its mathematical form and its landmarks.

Other code relies on these instead of testing a part's type or probing its values.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Traits(NamedTuple):
    """What is known about the form of a part of a potential or a cost. The defaults claim nothing.

    Attributes:
        degree: 0 for a constant, 2 for a polynomial of degree 2 or less, `math.inf` for any other
            function, and None if unknown.
        landscape: whether the part is a sum over single particles, Σ_i height(x_i). Pictures show
            such parts as the background.
        interaction: whether the part depends only on the particles' positions relative to each
            other.
        sparse: whether evaluating the part needs no array over all pairs of particles.
    """

    degree: float | None = None
    landscape: bool = False
    interaction: bool = False
    sparse: bool = False


class Landmarks(NamedTuple):
    """The M wells and hills of a potential or a cost, in d dimensions.

    A part declares them because the solver for the optimal cost could miss narrow ones by probing.

    Attributes:
        points: their centres, (M, d).
        heights: how far each stands above its surroundings, (M,). A well's height is negative.
        widths: for each, the standard deviation of a Gaussian of the same width, (M,).
    """

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray


def concatenate_landmarks(several: Iterable[Landmarks], dimension: int) -> Landmarks:
    """Concatenate several sets of landmarks into one, which may be empty."""
    empty = np.zeros((0, dimension)), np.zeros(0), np.zeros(0)
    return Landmarks(*map(np.concatenate, zip(empty, *several, strict=True)))


def select_landmarks(landmarks: Landmarks, which: np.ndarray) -> Landmarks:
    """Return the landmarks that `which`, a boolean mask or an array of indices, picks."""
    return Landmarks(*(array[which] for array in landmarks))
