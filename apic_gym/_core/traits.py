"""What a part can say of itself, so that nothing has to know its type or to guess by probing."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np


class Traits(NamedTuple):
    """The form of a part. Each default promises nothing.

    Attributes:
        degree: as a polynomial: 0, 2 (or less), or `math.inf` for any other. None if unknown.
        landscape: whether it is Σ_i height(x_i), which pictures show as the background.
        interaction: whether it depends only on where particles lie relative to each other.
        sparse: whether it takes no array over all pairs of particles.
    """

    degree: float | None = None
    landscape: bool = False
    interaction: bool = False
    sparse: bool = False


class Mark(NamedTuple):
    """A target to draw: places for particles, a place for their centre of mass, or a circle."""

    kind: Literal["places", "centre", "circle"]
    points: np.ndarray  # (M, d)
    radius: float = 0.0
    particles: tuple[int, ...] | None = None  # Whom it is for, unless for all.


class Landmarks(NamedTuple):
    """The wells and hills that one particle can meet, which may be too narrow to find by chance.

    Attributes:
        points: their centres, (M, d).
        heights: how far each stands above its surroundings, (M,). A well's is negative.
        widths: the standard deviation of a Gaussian as wide, (M,).
    """

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray


def joined(several: Iterable[Landmarks], dimension: int) -> Landmarks:
    """All the landmarks in one, which may be empty."""
    empty = np.zeros((0, dimension)), np.zeros(0), np.zeros(0)
    return Landmarks(*map(np.concatenate, zip(empty, *several, strict=True)))


def selected(landmarks: Landmarks, which: np.ndarray) -> Landmarks:
    """Those that a mask or an array of indices picks."""
    return Landmarks(*(array[which] for array in landmarks))
