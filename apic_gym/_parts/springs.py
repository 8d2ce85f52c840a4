"""Spring networks."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core import checks
from apic_gym._core.part import Part
from apic_gym._core.starts import Start
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.vectors import inverse_sqrt

# Lengths are √(r² + SOFTENING): a spring's Hessian would diverge as its two ends meet.
SOFTENING = 1e-6


class Springs(Part):
    """k · Σ (|x_i − x_j| − l)² over the linked pairs i < j.

    Args:
        stiffness: k.
        rest_length: l.
        cutoff: link only the pairs that are this close at the task's start (for a random start, at
            its centre). The links belong to the task and never change. None links all pairs.
    """

    name = "springs"

    stiffness: float
    rest_length: float
    cutoff: float | None
    _links: np.ndarray | None

    def __init__(self, stiffness: float, rest_length: float, cutoff: float | None = None) -> None:
        self.stiffness = checks.number("stiffness", stiffness)
        self.rest_length = checks.number("rest_length", rest_length, "non-negative")
        self.cutoff = None if cutoff is None else checks.number("cutoff", cutoff, "positive")
        self._links = None

    def __call__(self, x: Positions) -> Scalar:
        i, j = self._pairs(len(x)).T
        x = jnp.asarray(x)
        length = jnp.sqrt(jnp.sum((x[i] - x[j]) ** 2, -1) + SOFTENING)
        return self.stiffness * jnp.sum((length - self.rest_length) ** 2)

    def _slope(self, r2: Array) -> Array:
        return 2 * self.stiffness * (1 - self.rest_length * inverse_sqrt(r2 + SOFTENING))

    def _gradients(self, x: Batch) -> Batch:
        if self.cutoff is None:
            # A particle has no offset from itself, so that pair adds nothing.
            return radial_gradients(x, x, jnp.ones(len(x), x.dtype), self._slope)
        i, j = self._pairs(len(x)).T
        offset = x[i] - x[j]
        pull = (self._slope(jnp.sum(offset**2, 1, keepdims=True)) * offset).astype(x.dtype)
        return jnp.zeros_like(x).at[i].add(pull).at[j].add(-pull)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        if self.cutoff is not None:
            return super()._curvatures(x, v)
        ones = jnp.ones(len(x), x.dtype)
        return radial_curvatures(x - x[:, None], v - v[:, None], ones, self._slope)

    def traits(self) -> Traits:
        is_slack = not self.stiffness or (self._links is not None and not len(self._links))
        degree = 0 if is_slack else math.inf if self.rest_length else 2
        return Traits(degree, interaction=True, sparse=self.cutoff is not None)

    def _bind(self, start: Start) -> Part:
        if self.cutoff is None:
            return self
        if not start.reach <= self.cutoff / 2:
            raise ValueError(
                f"the start varies too much to tell which particles lie within cutoff = "
                f"{self.cutoff:g}: give fixed start positions, or a larger cutoff"
            )
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        pairs = KDTree(start.centre).query_pairs(float(self.cutoff), output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T[::-1])].astype(np.int32)
        return eqx.tree_at(lambda part: part._links, self, pairs, is_leaf=lambda leaf: leaf is None)

    def _pairs(self, n_particles: int) -> np.ndarray:
        """The linked pairs, of shape (springs, 2)."""
        if self.cutoff is None:
            return np.stack(np.triu_indices(n_particles, 1), 1)
        if self._links is None:
            raise ValueError(
                "Springs with a cutoff get their links from a Task: call task.potential"
            )
        return self._links

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        pairs = len(x) * (len(x) - 1) // 2
        if self.cutoff is None or pairs <= enough:
            return pairs
        from scipy.spatial import KDTree

        tree, ends = KDTree(x), 0
        for some in np.array_split(x, -(-len(x) // 256)):  # A few at a time, so as to stop early.
            ends += int(np.sum(tree.query_ball_point(some, self.cutoff, return_length=True) - 1))
            if ends // 2 > enough:
                break
        return ends // 2

    def _drawn_links(self, n_particles: int, most: int) -> np.ndarray:
        if not self.stiffness:
            return super()._drawn_links(n_particles, most)
        if self.cutoff is not None or n_particles * (n_particles - 1) // 2 <= most:
            return self._pairs(n_particles)
        rng = np.random.default_rng(0)  # There are too many even to list.
        first = rng.integers(n_particles, size=most // 5)
        second = (first + rng.integers(1, n_particles, len(first))) % n_particles
        return np.sort(np.stack([first, second], 1))
