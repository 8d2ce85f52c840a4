"""What pictures show of a task's parts: springs, carriers, headings, bounds and landscapes."""

from typing import Any

import numpy as np

from apic_gym._core.part import Part
from apic_gym._core.task import Task
from apic_gym._core.terms import Term, terms
from apic_gym._parts.flows import Flow, SelfPropulsion
from apic_gym._parts.measured import MeasuredLandscape
from apic_gym._parts.mobile_wells import MobileWells
from apic_gym._parts.modifiers import Only
from apic_gym._parts.springs import Springs


def drawn_links(task: Task, max_links: int = 5000) -> np.ndarray:
    """Return the pairs of particles (springs, 2) between which to draw a spring.

    Of more than `max_links` springs, a random sample is returned, which is the same at every call.
    """
    found = [np.zeros((0, 2), int)]
    for term in terms(task.potential):
        if isinstance(springs := term.core, Springs) and term.factor and springs.stiffness:
            particles = term.particles(task.shape[0])
            found.append(particles[_spring_pairs(springs, len(particles), max_links)])
    pairs = np.unique(np.concatenate(found), axis=0)
    if len(pairs) <= max_links:
        return pairs
    return np.random.default_rng(0).choice(pairs, max_links, replace=False)


def _spring_pairs(springs: Springs, n_particles: int, max_links: int) -> np.ndarray:
    """Return the index pairs (springs, 2) of the particles that `springs` links.

    If all pairs are linked and they exceed `max_links`, return `max_links // 5` random pairs
    without listing them all. The sample is the same at every call.
    """
    if not springs._links_all_pairs or n_particles * (n_particles - 1) // 2 <= max_links:
        return springs._pairs(n_particles)
    rng = np.random.default_rng(0)
    first = rng.integers(n_particles, size=max_links // 5)
    second = (first + rng.integers(1, n_particles, len(first))) % n_particles
    return np.sort(np.stack([first, second], 1))


def carriers(task: Task) -> list[int]:
    """Return the indices of the particles that are the centres of mobile or pinned wells."""
    found = set()
    for term in terms(task.potential):
        if isinstance(wells := term.core, MobileWells):
            found.update(term.particles(task.shape[0])[list(wells.carriers)].tolist())
    return sorted(found)


def heading_axis(task: Task) -> int | None:
    """Return the axis that holds self-propelled particles' heading angle, or None if none does.

    The built-in `SelfPropulsion` declares the axis, but a flow given as a plain function cannot. So
    in a task with a flow and three coordinates, where the control acts only on the third, the third
    is taken to be the heading.
    """
    for term in terms(task.flow):
        if isinstance(propulsion := term.core, SelfPropulsion):
            return int(term.axes(task.shape[1])[propulsion.heading])
    is_steered = task.shape[1] == 3 and task.driven is not None and task.flow is not None
    return 2 if is_steered and np.all(task.driven == [False, False, True]) else None


def measured_bounds(task: Task) -> list[np.ndarray]:
    """Return the bounds, (d, 2), of each measured landscape that spans all the task's axes."""
    all_axes = np.arange(task.shape[1])
    return [
        np.asarray(term.core.bounds)
        for term in terms(task.potential)
        if isinstance(term.core, MeasuredLandscape)
        and np.array_equal(term.axes(len(all_axes)), all_axes)
    ]


def single_particle_field(part: Part, x: Any) -> Part | None:
    """Rewrite one term of a potential, cost or flow so that it takes a single particle.

    Return None unless the term is known to act on each particle separately. Any `Scheduled` and any
    restriction to some axes are kept, but a restriction to some particles is dropped.

    x holds the positions of all particles, (N, d). Wells that are centred on particles are fixed at
    those positions.
    """
    term = Term(1.0, part)
    field = term.core
    if isinstance(field, MobileWells):
        field = field._landscape_at(term.select(x))
    elif not (isinstance(field, Flow) or field.traits().landscape):
        return None
    for modifier in reversed(term.modifiers):
        field = modifier._with(part=field)
        if isinstance(field, Only):
            field = field._with(particles=None)
    return field
