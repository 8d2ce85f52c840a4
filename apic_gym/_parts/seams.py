"""Targets that are nearer across a periodic landscape's seam, in a space that does not wrap."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from apic_gym._core.fields import terms
from apic_gym._core.spaces import periods_of
from apic_gym._core.task import Task, space_of, start_of
from apic_gym._io.messages import plainly
from apic_gym._parts.measured import MeasuredLandscape
from apic_gym._parts.modifiers import Only, Scheduled

_FAR = 0.501  # Of a period. At one half, both ways are as long.


def seam_remarks(task: Task) -> list[str]:
    """One for each axis on which a target lies the long way round."""
    d, start = task.shape[1], np.asarray(start_of(task).centre)
    wraps = np.asarray(periods_of(space_of(task), d)) > 0
    goals = (*terms(task.terminal_cost), *terms(task.stop))
    marks = [mark for factor, part in goals if factor > 0 for mark in part._marks(d)]
    remarks = {}
    for axis, period in _periods(task.potential, list(range(d))):
        for mark in () if wraps[axis] else marks:
            origins = start[list(mark.particles or range(len(start))), axis]
            places = mark.points[:, axis]
            ways = places - (origins if len(places) == len(origins) else origins.mean())
            i = np.abs(np.nan_to_num(ways)).argmax()
            if abs(ways[i]) > _FAR * period:
                nearer = places[i] - period * np.rint(ways[i] / period)
                remarks[axis] = (
                    f"the target at {plainly(places[i], 6)} on axis {axis + 1} is nearer across "
                    f"the periodic seam, at {plainly(nearer, 6)}. Put it there, or let the "
                    'optimum choose the way, with a [space] of type = "periodic"'
                )
    return list(remarks.values())


def _periods(field: Any, axes: list[int]) -> Iterator[tuple[int, float]]:
    for _, part in terms(field):
        if isinstance(part, Only):
            yield from _periods(part.part, [axes[i] for i in part.axes or range(len(axes))])
        elif isinstance(part, Scheduled):
            yield from _periods(part.part, axes)
        elif isinstance(part, MeasuredLandscape):
            for axis, wraps, ends in zip(axes, part.periodic, part.bounds, strict=True):
                if wraps:
                    yield axis, float(np.ptp(ends))
