"""Landmarks: the wells, hills and stopping regions that a task's parts declare.

A part that depends on only some axes has wells that are lines or planes. The centre of such a
landmark is NaN on the other axes, where any coordinate would do.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from apic_gym import Landmarks, Only
from apic_gym._interface import fields


class TaskLandmarks(NamedTuple):
    """The declared wells and hills of a task's potential, its two costs and its stopping region."""

    potential: Landmarks
    running_cost: Landmarks
    terminal_cost: Landmarks
    stop: Landmarks

    @property
    def wells(self) -> Landmarks:
        """The wells of the running cost and the terminal cost."""
        both = _concatenate([self.running_cost, self.terminal_cost])
        return Landmarks(*(array[both.heights < 0] for array in both))

    @property
    def attractions(self) -> Landmarks:
        """The landmarks that an optimal path may seek out.

        These are the wells of the two costs, and all landmarks of the potential, since even the
        force of a hill can save control.
        """
        return _concatenate([self.potential, self.wells])

    @property
    def everything(self) -> Landmarks:
        """The landmarks of the potential, both costs and the stopping region, in one set."""
        return _concatenate(self)


def declared_landmarks(field: Any, near: np.ndarray) -> Landmarks:
    """Return the wells and hills that the terms of a potential, a cost or a stop declare.

    Each has a centre, a height and a width. The centre is NaN on the axes that its term ignores. A
    periodic term has infinitely many, and gives only those around the point `near`, (d,).
    """
    found = [Landmarks(np.zeros((0, len(near))), np.zeros(0), np.zeros(0))]
    for factor, part in fields.terms(field):
        points, heights, widths = fields.landmarks(part, near)
        if isinstance(part, Only) and part.axes is not None:
            points = np.where(np.isin(range(len(near)), part.axes), points, np.nan)
        if factor:
            found.append(Landmarks(points, factor * heights, widths))
    return _concatenate(found)


def points_in_landmarks(
    marks: Landmarks,
    which: np.ndarray,
    elsewhere: np.ndarray,
    jitter: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a random point (…, d) in each well or hill of `marks` whose index is in `which`.

    Args:
        elsewhere: points (…, d) that supply the coordinates on which a centre is NaN, because
            the well or hill is a line or a plane.
        jitter: the standard deviation of the offset from the centre, in landmark widths. It keeps
            particles from coinciding, and from resting on a hill's top, where no force acts.
    """
    points = marks.points[which]
    offsets = jitter * marks.widths[which, None] * rng.standard_normal(points.shape)
    return np.where(np.isnan(points), elsewhere, points + offsets)


def _concatenate(several: Iterable[Landmarks]) -> Landmarks:
    return Landmarks(*map(np.concatenate, zip(*several, strict=True)))
