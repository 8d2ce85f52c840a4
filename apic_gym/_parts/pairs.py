"""Interactions between pairs of particles, which depend on their distance alone."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core import checks
from apic_gym._core.part import PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.box_aware import BoxAwarePart, check_cutoff
from apic_gym._parts.cell_lists import Term, sum_over_neighbours
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.loops import Function, with_reverse_mode
from apic_gym._xla.vectors import inverse_sqrt

# From this many particles on, cell lists are faster than a sum over all pairs.
_MIN_PARTICLES_FOR_CELLS = 256
# Distances are computed as √(r² + _SOFTENING), in units of the interaction's range. Otherwise the
# Hessian would diverge where two particles meet.
_SOFTENING = 1e-6
# Below this r²/σ², the Lennard-Jones energy is held constant, so that it fits single precision.
_CORE = 0.01


class PairPotential(BoxAwarePart):
    """The base class of pair potentials: strength · Σ_{i<j} profile(|x_i − x_j|²/range²).

    With a cutoff, each pair's energy is shifted to be 0 at the cutoff, and is 0 beyond it.
    """

    @abc.abstractmethod
    def _cutoff_distance(self) -> float | None:
        """Return the distance beyond which a pair contributes nothing, or None if there is none."""

    @abc.abstractmethod
    def _scales(self) -> tuple[float, float]:
        """Return the strength (an energy) and the range (a length)."""

    @abc.abstractmethod
    def _profile(self, s2: Array) -> Array:
        """Return a pair's energy in units of the strength, where s2 = (distance / range)²."""

    @abc.abstractmethod
    def _profile_slope(self, s2: Array) -> Array:
        """Return twice the derivative of `_profile` with respect to s2."""

    def __call__(self, x: Positions) -> Scalar:
        x = jnp.asarray(x, jnp.result_type(x, float))
        if self._uses_cells(x):
            parameters, energy, _ = self._cell_list_functions(x)
            return energy(parameters, x)
        i, j = np.triu_indices(len(x), 1)
        return jnp.sum(self._energy(jnp.sum(self._space.nearest(x[i] - x[j], -1) ** 2, -1)))

    def _energy(self, r2: Array) -> Array:
        """Return the energy of pairs at the squared distances `r2`, with any cutoff applied."""
        strength, length = self._scales()
        cutoff = self._cutoff_distance()
        profile = self._profile(r2 / length**2)
        if cutoff is None:
            return strength * profile
        at_cutoff = self._profile(jnp.asarray((cutoff / length) ** 2))
        return jnp.where(r2 < cutoff**2, strength * (profile - at_cutoff), 0)

    def _slope(self, r2: Array) -> Array:
        """Return 2·d(energy)/d(r²), which gives a pair's gradient when multiplied by its offset."""
        strength, length = self._scales()
        cutoff = self._cutoff_distance()
        slope = strength / length**2 * self._profile_slope(r2 / length**2)
        return slope if cutoff is None else jnp.where(r2 < cutoff**2, slope, 0)

    def _gradients(self, x: Batch) -> Batch:
        """Return the energy's gradient, by cell lists or by a sum over all pairs.

        x (N, d, B) holds B configurations of N particles in d dimensions.
        """
        if self._uses_cells(x):
            parameters, _, gradient = self._cell_list_functions(x)
            each = jax.lax.map(lambda one: gradient(parameters, one), jnp.moveaxis(x, -1, 0))
            return jnp.moveaxis(each, 0, -1)
        # The sum includes each particle paired with itself, but that offset and its term are 0.
        return radial_gradients(x, x, jnp.ones(len(x), x.dtype), self._slope, self._space)

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        """Return the Hessian times v: in closed form, or by autodiff if cell lists are used."""
        if self._uses_cells(x):
            return super()._hessian_products(x, v)
        offsets = self._space.nearest(x - x[:, None])
        ones = jnp.ones(len(x), x.dtype)
        return radial_curvatures(offsets, v - v[:, None], ones, self._slope)

    def _uses_cells(self, x: Array) -> bool:
        """Return whether to use cell lists: with a cutoff, many particles and at most 3 axes."""
        return (
            self._cutoff_distance() is not None
            and len(x) >= _MIN_PARTICLES_FOR_CELLS
            and x.shape[1] <= 3
        )

    def _cell_list_functions(self, like: Array) -> tuple[Array, Function, Function]:
        """Return the part's parameters as one array, and its energy and gradient by cell lists.

        Both functions take (parameters, positions). They have custom derivatives, because JAX
        cannot differentiate the cell lists' loop in reverse mode. The parameters get the dtype of
        `like`.
        """
        leaves, structure = jax.tree.flatten(self)
        shapes = [np.shape(leaf) for leaf in leaves]
        ends = np.cumsum([np.size(leaf) for leaf in leaves])

        def unflatten(parameters: Array) -> "PairPotential":
            pieces = zip(jnp.split(parameters, ends[:-1]), shapes, strict=True)
            return jax.tree.unflatten(structure, [piece.reshape(shape) for piece, shape in pieces])

        def energy(parameters: Array, x: Positions) -> Scalar:
            part = unflatten(parameters)
            # Halve the sum, which counts each pair once from each of its particles.
            return part._sum_neighbours(lambda _, r2: [part._energy(r2)], x).sum() / 2

        def gradient(parameters: Array, x: Positions) -> Positions:
            part = unflatten(parameters)
            return part._sum_neighbours(
                lambda offsets, r2: [part._slope(r2) * o for o in offsets], x
            )

        parameters = jnp.concatenate([jnp.asarray(leaf, like.dtype).ravel() for leaf in leaves])
        return parameters, *with_reverse_mode(energy, gradient)

    def _sum_neighbours(self, term: Term, x: Positions) -> Array:
        """Sum `term` over each particle's neighbours within the cutoff, as an array (N, values)."""
        cutoff = self._cutoff_distance()
        assert cutoff is not None
        return jnp.stack(sum_over_neighbours(term, x, cutoff, self._space), 1)

    def traits(self) -> Traits:
        degree = math.inf if self._scales()[0] else 0
        return Traits(degree, interaction=True, sparse=self._cutoff_distance() is not None)

    def _check(self, setting: PartContext) -> None:
        if (cutoff := self._cutoff_distance()) is not None:
            check_cutoff(f"cutoff of {type(self).__name__}", cutoff, setting)


class Morse(PairPotential):
    """The Morse potential: ε · Σ (e^(2ρ(1 − r/r₀)) − 2·e^(ρ(1 − r/r₀))) over pairs at distances r.

    Args:
        depth: ε, the depth of the well.
        rest_length: r₀, the distance at which the energy is lowest.
        steepness: ρ, or a·r₀ in the usual notation. At 6, the minimum has the curvature of a
            Lennard-Jones well with the same depth and position.
        cutoff: the distance at which the force ends. The energy is shifted to be 0 there.
    """

    name = "morse"

    depth: float
    rest_length: float
    steepness: float
    cutoff: float | None

    def __init__(
        self,
        depth: float = 1.0,
        rest_length: float = 1.0,
        steepness: float = 6.0,
        cutoff: float | None = None,
    ) -> None:
        self.depth = checks.number("depth", depth, "non-negative")
        self.rest_length = checks.number("rest_length", rest_length, "positive")
        self.steepness = checks.number("steepness", steepness, "positive")
        self.cutoff = None if cutoff is None else checks.number("cutoff", cutoff, "positive")

    def _cutoff_distance(self) -> float | None:
        return self.cutoff

    def _scales(self) -> tuple[float, float]:
        return self.depth, self.rest_length

    def _profile(self, s2: Array) -> Array:
        decay = jnp.exp(self.steepness * (1 - jnp.sqrt(s2 + _SOFTENING)))
        return decay * (decay - 2)

    def _profile_slope(self, s2: Array) -> Array:
        # A particle paired with itself has s2 = 0, where a steep core would overflow. Any finite
        # value will do there, because the slope is multiplied by a zero offset.
        s2 = jnp.where(s2 > 0, s2 + _SOFTENING, 1)
        inverse = inverse_sqrt(s2)
        decay = jnp.exp(self.steepness * (1 - s2 * inverse))
        return 2 * self.steepness * decay * (1 - decay) * inverse


class LennardJones(PairPotential):
    """The Lennard-Jones potential: 4ε · Σ ((σ/r)¹² − (σ/r)⁶) over pairs at distances r.

    Args:
        depth: ε, the depth of the well, which lies at r = 2^(1/6)·σ.
        diameter: σ.
        cutoff: the distance at which the force ends. The energy is shifted to be 0 there.
    """

    name = "lennard-jones"

    depth: float
    diameter: float
    cutoff: float | None

    def __init__(
        self, depth: float = 1.0, diameter: float = 1.0, cutoff: float | None = None
    ) -> None:
        self.depth = checks.number("depth", depth, "non-negative")
        self.diameter = checks.number("diameter", diameter, "positive")
        self.cutoff = None if cutoff is None else checks.number("cutoff", cutoff, "positive")

    def _cutoff_distance(self) -> float | None:
        return self.cutoff

    def _scales(self) -> tuple[float, float]:
        return self.depth, self.diameter

    def _profile(self, s2: Array) -> Array:
        sixth = jnp.maximum(s2, _CORE) ** -3
        return 4 * sixth * (sixth - 1)

    def _profile_slope(self, s2: Array) -> Array:
        inverse = 1 / jnp.maximum(s2, _CORE)
        return 24 * inverse**4 * (1 - 2 * inverse**3)


class SoftRepulsion(PairPotential):
    """Soft discs that repel where they overlap: ε/2 · Σ max(1 − r/σ, 0)² over pairs at distances r.

    Args:
        strength: ε.
        diameter: σ.
    """

    name = "soft-repulsion"

    strength: float
    diameter: float

    def __init__(self, strength: float = 1.0, diameter: float = 1.0) -> None:
        self.strength = checks.number("strength", strength, "non-negative")
        self.diameter = checks.number("diameter", diameter, "positive")

    def _scales(self) -> tuple[float, float]:
        return self.strength, self.diameter

    def _cutoff_distance(self) -> float:
        return self.diameter

    def _profile(self, s2: Array) -> Array:
        return jnp.maximum(1 - jnp.sqrt(s2 + _SOFTENING), 0) ** 2 / 2

    def _profile_slope(self, s2: Array) -> Array:
        return jnp.minimum(1 - inverse_sqrt(s2 + _SOFTENING), 0)
