"""Spring networks."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.box_aware import BoxAwarePart, check_cutoff
from apic_gym._parts.neighbours import near_pairs
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.vectors import inverse_sqrt

# A spring's length is computed as √(r² + SOFTENING). Otherwise its Hessian would diverge where its
# two ends meet.
SOFTENING = 1e-6
# √SOFTENING is 1% of this rest length. For a shorter spring that would distort the force, so r is
# then measured in units of the spring's own rest length.
_SHORT_REST_LENGTH = 0.1


class Springs(BoxAwarePart):
    """Harmonic springs between particles: k · Σ (|x_i − x_j| − l)² over the linked pairs i < j.

    Args:
        stiffness: k.
        rest_length: l.
        cutoff: link only the pairs that are this close at the task's start (for a random start, at
            its centre). The links belong to the task and never change. None links all pairs.
        links: in place of a cutoff, "chain" to link each particle to the next, or a list of pairs
            of particle indices, counted from 0.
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
        self._links = None if links is None or self._is_chain else _checked_pairs(links)

    @property
    def links(self) -> Literal["chain"] | np.ndarray | None:
        """The `links` argument: "chain", an array of pairs, or None if it was not given."""
        if self._is_chain:
            return "chain"
        return self._links if self.cutoff is None else None

    @property
    def _links_all_pairs(self) -> bool:
        return self.cutoff is None and self.links is None

    def __call__(self, x: Positions) -> Scalar:
        i, j = self._pairs(len(x)).T
        x = jnp.asarray(x)
        r2 = jnp.sum(self._space.nearest(x[i] - x[j], -1) ** 2, -1)
        unit = self._softening_unit
        stretch = unit * jnp.sqrt(r2 / unit**2 + SOFTENING) - self.rest_length
        # With zero rest length the energy is k·r², which is smooth and needs no softening.
        return self.stiffness * jnp.sum(jnp.where(self.rest_length > 0, stretch**2, r2))

    @property
    def _softening_unit(self) -> Array:
        """The length unit of `SOFTENING`: the rest length of a short spring, otherwise 1."""
        is_short = (self.rest_length > 0) & (self.rest_length < _SHORT_REST_LENGTH)
        return jnp.where(is_short, self.rest_length, 1.0)

    def _slope(self, r2: Array) -> Array:
        """Return 2·d(energy)/d(r²). Multiplied by a spring's offset, it gives the gradient."""
        unit = self._softening_unit
        inverse_length = inverse_sqrt(r2 * (1 / unit**2) + SOFTENING)
        return 2 * self.stiffness * (1 - self.rest_length / unit * inverse_length)

    def _gradients(self, x: Batch) -> Batch:
        """Return the energy's gradient, with fast paths for chains and for all pairs linked.

        x (N, d, B) holds B configurations of N particles in d dimensions.
        """
        if self._links_all_pairs:
            # The sum includes each particle paired with itself, but that term is 0.
            return radial_gradients(x, x, jnp.ones(len(x), x.dtype), self._slope, self._space)
        # Slices are several times faster than lists of indices.
        i, j = (np.s_[:-1], np.s_[1:]) if self._is_chain else self._pairs(len(x)).T
        offset = self._space.nearest(x[i] - x[j])
        per_spring = (self._slope(jnp.sum(offset**2, 1, keepdims=True)) * offset).astype(x.dtype)
        if self._is_chain:
            return jnp.diff(jnp.pad(per_spring, [(1, 1), (0, 0), (0, 0)]), axis=0)
        return jnp.zeros_like(x).at[i].add(per_spring).at[j].add(-per_spring)

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        """Return the Hessian times v: in closed form if all pairs are linked, else by autodiff."""
        if not self._links_all_pairs:
            return super()._hessian_products(x, v)
        offsets = self._space.nearest(x - x[:, None])
        ones = jnp.ones(len(x), x.dtype)
        return radial_curvatures(offsets, v - v[:, None], ones, self._slope)

    def traits(self) -> Traits:
        is_zero = not self.stiffness or (self._links is not None and not len(self._links))
        degree = math.inf if self.rest_length else 2
        if is_zero:
            degree = 0
        return Traits(degree, interaction=True, sparse=not self._links_all_pairs)

    def _bind(self, setting: PartContext) -> Part:
        """Check the springs against a task, and return the copy that the task should store.

        With a cutoff, the copy links the pairs that are within it at the centre of the start
        distribution. A random start that may move a particle by more than half the cutoff raises a
        ValueError, because those links would not be representative.
        """
        bound = super()._bind(setting)
        count = setting.shape[0]
        if self.cutoff is None:
            if isinstance(self._links, np.ndarray) and self._links.max() >= count:
                raise ValueError(
                    f"links names particle {self._links.max()}, but the task has {count}, "
                    "which count from 0"
                )
            return bound
        check_cutoff("cutoff of Springs", self.cutoff, setting)
        if not setting.start.reach <= self.cutoff / 2:
            raise ValueError(
                f"the start varies too much to tell which particles lie within cutoff = "
                f"{self.cutoff:g}: give fixed start positions, or a larger cutoff"
            )
        return bound._with(_links=near_pairs(setting.centre, float(self.cutoff), setting.space))

    def _pairs(self, n_particles: int) -> np.ndarray:
        """Return the indices of the linked pairs, of shape (springs, 2).

        Springs with a cutoff have no links until a `Task` has found them from its start, and raise
        a ValueError before that.
        """
        if self._links_all_pairs:
            return np.stack(np.triu_indices(n_particles, 1), 1)
        if self._is_chain:
            return np.arange(n_particles - 1)[:, None] + np.arange(2)
        if self._links is None:
            raise ValueError(
                "Springs with a cutoff get their links from a Task: call task.potential"
            )
        return self._links


def _checked_pairs(links: ArrayLike) -> np.ndarray:
    """Validate a list of linked pairs, and return it as an integer array (springs, 2)."""
    message = 'links must be "chain", or pairs of particles such as [[0, 1], [1, 2]]'
    if isinstance(links, str):
        raise ValueError(message)
    pairs = checks.array("links", links, (1, 2), "non-negative")
    if pairs.shape[1:] != (2,) or np.any(pairs % 1) or pairs.max() >= 2**31:
        raise ValueError(message)
    self_linked = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if len(self_linked):
        raise ValueError(f"links ties particle {self_linked[0]:.0f} to itself: remove that pair")
    return pairs.astype(np.int32)
