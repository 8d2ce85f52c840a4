"""Pinned particles, which never move and only mark the positions of a random landscape's wells."""

import abc

from apic_gym._core.part import Part
from apic_gym._core.terms import Term, terms
from apic_gym._core.types import Field


class PinsParticles(Part):
    """The base class of parts that treat the task's last particles as pinned.

    A pinned particle never moves. It only marks the centre of a well or a hill, so that drawing its
    start position draws a new potential for each episode.
    """

    @property
    @abc.abstractmethod
    def _n_pinned(self) -> int:
        """The number of pinned particles."""


def count_pinned_by(function: Field | None) -> int:
    """Return how many of the last particles the parts of `function` treat as pinned."""
    cores = (term.core for term in terms(function))
    return max((core._n_pinned for core in cores if isinstance(core, PinsParticles)), default=0)


def spares_pinned(term: Term, n_particles: int, n_pinned: int) -> bool:
    """Return whether a term is known not to treat the pinned particles as ordinary ones.

    The last `n_pinned` particles are pinned: they never move, and only mark the centres of wells. A
    term passes if it places its wells at exactly those particles, if it is constant, or if it is
    restricted to the other particles.
    """
    if isinstance(term.core, PinsParticles):
        return term.core._n_pinned == n_pinned
    traits = term.core.traits()
    is_constant = traits.degree == 0 and traits.interaction
    return is_constant or bool(term.particles(n_particles).max() < n_particles - n_pinned)
