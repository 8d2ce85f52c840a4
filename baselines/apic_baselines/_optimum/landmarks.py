"""The wells, hills and stopping regions that a task's parts declare.

A part that sees only some axes has wells that are lines or planes. The points of such landmarks are
NaN on the other axes, where any coordinate would do.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from apic_gym import Landmarks, Only
from apic_gym._interface import landmarks, terms


class TaskLandmarks(NamedTuple):
    """The landmarks of V, q, Ψ and the stop."""

    potential: Landmarks
    running_cost: Landmarks
    terminal_cost: Landmarks
    stop: Landmarks

    @property
    def wells(self) -> Landmarks:
        """The wells of the two costs."""
        both = _joined([self.running_cost, self.terminal_cost])
        return Landmarks(*(array[both.heights < 0] for array in both))

    @property
    def attractions(self) -> Landmarks:
        """The wells of the two costs, and all landmarks of V: even a hill can give a push."""
        return _joined([self.potential, self.wells])

    @property
    def everything(self) -> Landmarks:
        """All of them."""
        return _joined(self)


def declared_by(field: Any, near: np.ndarray) -> Landmarks:
    """The landmarks of a potential, a cost or a stop. If they repeat, those around `near`."""
    found = [Landmarks(np.zeros((0, len(near))), np.zeros(0), np.zeros(0))]
    for factor, part in terms(field):
        points, heights, widths = landmarks(part, near)
        if isinstance(part, Only) and part.axes is not None:
            points = np.where(np.isin(range(len(near)), part.axes), points, np.nan)
        if factor:
            found.append(Landmarks(points, factor * heights, widths))
    return _joined(found)


def positions_at(
    marks: Landmarks,
    which: np.ndarray,
    elsewhere: np.ndarray,
    jitter: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A point (…, d) for each of the landmarks with the indices `which`.

    Args:
        elsewhere: gives the coordinates that a landmark leaves free.
        jitter: how far off centre the points lie, in widths. This keeps particles from coinciding,
            and from resting on a hill's top, where no force acts.
    """
    points = marks.points[which]
    offsets = jitter * marks.widths[which, None] * rng.standard_normal(points.shape)
    return np.where(np.isnan(points), elsewhere, points + offsets)


def _joined(several: Iterable[Landmarks]) -> Landmarks:
    return Landmarks(*map(np.concatenate, zip(*several, strict=True)))
