"""Where the built-in targets and stopping regions lie, for scores, pictures and warnings."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from apic_gym._core.part import Part, has_built_in_formula
from apic_gym._core.terms import Term, terms
from apic_gym._core.types import Batch, Field, Values
from apic_gym._parts.regions import Ball, Region
from apic_gym._parts.targets import (
    CentreOfMassTarget,
    CircleTarget,
    PlacesTarget,
    Target,
    TargetCost,
)


class Goal(NamedTuple):
    """Where a target or a stopping region wants the particles to be.

    Attributes:
        kind: "places" for the particles, a "centre" for their centre of mass, or a "circle".
        points: the M places or the one centre, (M, d). If the goal moves, this is where it ends.
            They are NaN on the axes that the goal does not constrain.
        radius: the radius of a circle, and 0 for the other kinds.
        particles: the indices of the particles that the goal applies to. None stands for all.
        offset_at: if the goal moves, gives its offset (d,) from `points` at a time.
    """

    kind: Literal["places", "centre", "circle"]
    points: np.ndarray
    radius: float = 0.0
    particles: tuple[int, ...] | None = None
    offset_at: Callable[[float], np.ndarray] | None = None


def goals_of(function: Field | None, shape: tuple[int, int], horizon: float) -> list[Goal]:
    """Return where the built-in targets and `Ball` regions in a cost or stop condition lie.

    `shape` is the task's (particles, dimensions). A moving goal is placed where it is at the time
    `horizon`. Plain functions, other parts and terms without a positive factor give no goal, so the
    list may be empty.
    """
    found = []
    for term in (term for term in terms(function) if term.factor > 0):
        particles, axes = term.particles(shape[0]), term.axes(shape[1])
        is_for_all = np.array_equal(particles, np.arange(shape[0]))
        moves = bool(np.ndim(term.shift_at(horizon)))
        for goal in _own_goals(term.core, len(axes)):
            points = np.full((len(goal.points), shape[1]), np.nan)
            points[:, axes] = goal.points + term.shift_at(horizon)
            found.append(
                goal._replace(
                    points=points,
                    particles=None if is_for_all else tuple(particles.tolist()),
                    offset_at=functools.partial(_offset, term, shape[1], horizon)
                    if moves
                    else None,
                )
            )
    return found


def goal_distances(function: Field, x: Batch) -> Values | None:
    """Return the particles' root-mean-square distance from a target or a stopping region, (B,).

    x (N, d, B) holds B configurations of N particles in d dimensions. The result is None unless
    `function` is a single built-in target or region.
    """
    found = list(terms(function))
    if len(found) != 1:
        return None
    core = found[0].core
    if isinstance(core, TargetCost | Region) and has_built_in_formula(core):
        return core._distances(found[0].select(x))
    return None


def _offset(term: Term, dimension: int, horizon: float, t: float) -> np.ndarray:
    """Return a moving term's position at time t minus its position at `horizon`, (dimension,)."""
    offset = np.zeros(dimension)
    offset[term.axes(dimension)] = term.shift_at(t) - term.shift_at(horizon)
    return offset


def _own_goals(part: Part, dimension: int) -> list[Goal]:
    """Return where a built-in target or `Ball` lies, or an empty list for any other part.

    `part` must not be wrapped in `Only` or `Scheduled`, and `dimension` is the number of axes that
    it acts on. Places keep their order, without duplicates and without those whose weight is 0.
    """

    def distinct(points: np.ndarray) -> np.ndarray:
        rows = points + np.zeros((1, dimension))
        return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]

    match part:
        case TargetCost() if not np.any(part.weight):
            return []
        case Target():
            has_own_places = part.position.ndim == 2 and len(part.position) > 1
            skips_some = np.ndim(part.weight) and has_own_places
            places = part.position[part.weight > 0] if skips_some else part.position
            return [Goal("places", distinct(places))]
        case PlacesTarget():
            return [Goal("places", distinct(part.places))]
        case CentreOfMassTarget():
            return [Goal("centre", distinct(part.position))]
        case CircleTarget() | Ball():
            return [Goal("circle", centre[None], part.radius) for centre in distinct(part.centre)]
    return []
