"""Spring networks."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, Setting
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.near import count_near, near_pairs
from apic_gym._parts.placed import Placed, check_range
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.vectors import inverse_sqrt

# Lengths are √(r² + SOFTENING): a spring's Hessian would diverge as its two ends meet.
SOFTENING = 1e-6
# That is 1% of this rest length. A shorter spring is softened in units of its own rest length.
_SHORT = 0.1


class Springs(Placed):
    """k · Σ (|x_i − x_j| − l)² over the linked pairs i < j.

    Args:
        stiffness: k.
        rest_length: l.
        cutoff: link only the pairs that are this close at the task's start (for a random start, at
            its centre). The links belong to the task and never change. None links all pairs.
        links: in place of a cutoff, "chain" to link each particle to the next, or a list of pairs
            of particles, which count from 0.
    """

    name = "springs"

    stiffness: float
    rest_length: float
    cutoff: float | None
    _is_chain: bool = eqx.field(static=True)
    _links: np.ndarray | None

    def __init__(
        self,
        stiffness: float,
        rest_length: float,
        cutoff: float | None = None,
        links: Literal["chain"] | ArrayLike | None = None,
    ) -> None:
        if cutoff is not None and links is not None:
            raise ValueError("give either cutoff or links")
        self.stiffness = checks.number("stiffness", stiffness)
        self.rest_length = checks.number("rest_length", rest_length, "non-negative")
        self.cutoff = None if cutoff is None else checks.number("cutoff", cutoff, "positive")
        self._is_chain = isinstance(links, str) and links.strip().lower() == "chain"
        self._links = None if links is None or self._is_chain else _listed_pairs(links)

    @property
    def links(self) -> Literal["chain"] | np.ndarray | None:
        """As they were given."""
        return "chain" if self._is_chain else self._links if self.cutoff is None else None

    @property
    def _links_all(self) -> bool:
        return self.cutoff is None and self.links is None

    def __call__(self, x: Positions) -> Scalar:
        i, j = self._pairs(len(x)).T
        x = jnp.asarray(x)
        r2, unit = jnp.sum(self._space.nearest(x[i] - x[j], -1) ** 2, -1), self._unit
        stretch = unit * jnp.sqrt(r2 / unit**2 + SOFTENING) - self.rest_length
        # Without a rest length the energy is smooth as it stands, and has no length to soften by.
        return self.stiffness * jnp.sum(jnp.where(self.rest_length > 0, stretch**2, r2))

    @property
    def _unit(self) -> Array:
        """The length in which the softening is measured."""
        is_short = (self.rest_length > 0) & (self.rest_length < _SHORT)
        return jnp.where(is_short, self.rest_length, 1.0)

    def _slope(self, r2: Array) -> Array:
        unit = self._unit
        inverse_length = inverse_sqrt(r2 * (1 / unit**2) + SOFTENING)
        return 2 * self.stiffness * (1 - self.rest_length / unit * inverse_length)

    def _gradients(self, x: Batch) -> Batch:
        if self._links_all:
            # A particle has no offset from itself, so that pair adds nothing.
            return radial_gradients(x, x, jnp.ones(len(x), x.dtype), self._slope, self._space)
        # Slices are several times faster than lists of indices.
        i, j = (np.s_[:-1], np.s_[1:]) if self._is_chain else self._pairs(len(x)).T
        offset = self._space.nearest(x[i] - x[j])
        pull = (self._slope(jnp.sum(offset**2, 1, keepdims=True)) * offset).astype(x.dtype)
        if self._is_chain:
            return jnp.diff(jnp.pad(pull, [(1, 1), (0, 0), (0, 0)]), axis=0)
        return jnp.zeros_like(x).at[i].add(pull).at[j].add(-pull)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        if not self._links_all:
            return super()._curvatures(x, v)
        offsets, ones = self._space.nearest(x - x[:, None]), jnp.ones(len(x), x.dtype)
        return radial_curvatures(offsets, v - v[:, None], ones, self._slope)

    def traits(self) -> Traits:
        is_slack = not self.stiffness or (self._links is not None and not len(self._links))
        degree = 0 if is_slack else math.inf if self.rest_length else 2
        return Traits(degree, interaction=True, sparse=not self._links_all)

    def _bind(self, setting: Setting) -> Part:
        placed, count = super()._bind(setting), setting.shape[0]
        if self.cutoff is None:
            if isinstance(self._links, np.ndarray) and self._links.max() >= count:
                raise ValueError(
                    f"links names particle {self._links.max()}, but the task has {count}, "
                    "which count from 0"
                )
            return placed
        check_range("cutoff of Springs", self.cutoff, setting)
        if not setting.start.reach <= self.cutoff / 2:
            raise ValueError(
                f"the start varies too much to tell which particles lie within cutoff = "
                f"{self.cutoff:g}: give fixed start positions, or a larger cutoff"
            )
        return placed._with(_links=near_pairs(setting.centre, float(self.cutoff), setting.space))

    def _pairs(self, n_particles: int) -> np.ndarray:
        """The linked pairs, of shape (springs, 2)."""
        if self._links_all:
            return np.stack(np.triu_indices(n_particles, 1), 1)
        if self._is_chain:
            return np.arange(n_particles - 1)[:, None] + np.arange(2)
        if self._links is None:
            raise ValueError(
                "Springs with a cutoff get their links from a Task: call task.potential"
            )
        return self._links

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        if self.links is not None:
            return len(self._pairs(len(x)))
        return count_near(x, self.cutoff, enough)

    def _drawn_links(self, n_particles: int, most: int) -> np.ndarray:
        if not self.stiffness:
            return super()._drawn_links(n_particles, most)
        if not self._links_all or n_particles * (n_particles - 1) // 2 <= most:
            return self._pairs(n_particles)
        rng = np.random.default_rng(0)  # There are too many even to list.
        first = rng.integers(n_particles, size=most // 5)
        second = (first + rng.integers(1, n_particles, len(first))) % n_particles
        return np.sort(np.stack([first, second], 1))


def _listed_pairs(links: ArrayLike) -> np.ndarray:
    wanted = 'links must be "chain", or pairs of particles such as [[0, 1], [1, 2]]'
    if isinstance(links, str):
        raise ValueError(wanted)
    pairs = checks.array("links", links, (1, 2), "non-negative")
    if pairs.shape[1:] != (2,) or np.any(pairs % 1) or pairs.max() >= 2**31:
        raise ValueError(wanted)
    for i, _ in pairs[pairs[:, 0] == pairs[:, 1]]:
        raise ValueError(f"links ties particle {i:.0f} to itself: remove that pair")
    return pairs.astype(np.int32)
