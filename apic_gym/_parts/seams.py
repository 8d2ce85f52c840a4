"""Warn of a target that would be nearer if the particles could cross a periodic boundary.

A measured landscape can be periodic while the task's space is not. The particles must then travel
to the target's stated coordinate, even if an equivalent point one period away is much closer.
"""

from collections.abc import Iterator

import numpy as np

from apic_gym._core.spaces import periods_of
from apic_gym._core.task import Task, space_of, start_of
from apic_gym._core.terms import terms
from apic_gym._io.messages import format_number
from apic_gym._parts.goals import goals_of
from apic_gym._parts.measured import MeasuredLandscape

# A target is too far at this fraction of a period. At one half, both directions are equally long.
_TOO_FAR = 0.501


def periodic_target_warnings(task: Task) -> list[str]:
    """Return a warning for each axis on which a target lies over half a period from the start.

    An axis is checked only if a measured landscape is periodic along it and the task's space is
    not. The particles then cannot wrap around: with a period of 360, they travel 340 from −170 to a
    target at 170, although the equivalent point −190 is only 20 away.
    """
    d = task.shape[1]
    start = np.asarray(start_of(task).centre)
    wraps = np.asarray(periods_of(space_of(task), d)) > 0
    functions = task.terminal_cost, task.stop
    goals = [goal for each in functions for goal in goals_of(each, task.shape, task.horizon)]
    remarks = {}
    for axis, period in _landscape_periods(task):
        if wraps[axis]:
            continue
        for goal in goals:
            origins = start[list(goal.particles or range(len(start))), axis]
            targets = goal.points[:, axis]
            displacements = targets - (origins if len(targets) == len(origins) else origins.mean())
            i = np.abs(np.nan_to_num(displacements)).argmax()
            if abs(displacements[i]) > _TOO_FAR * period:
                nearer = targets[i] - period * np.rint(displacements[i] / period)
                remarks[axis] = (
                    f"the target at {format_number(targets[i], 6)} on axis {axis + 1} is nearer "
                    f"across the periodic seam, at {format_number(nearer, 6)}. Put it there, or "
                    'let the optimum choose the way, with a [space] of type = "periodic"'
                )
    return list(remarks.values())


def _landscape_periods(task: Task) -> Iterator[tuple[int, float]]:
    """Yield (axis, period) for each periodic axis of the measured landscapes in the potential."""
    for term in terms(task.potential):
        if isinstance(landscape := term.core, MeasuredLandscape):
            axes = term.axes(task.shape[1]).tolist()
            for axis, wraps, ends in zip(axes, landscape.periodic, landscape.bounds, strict=True):
                if wraps:
                    yield axis, float(np.ptp(ends))
