"""Interactions between pairs of particles, which depend on their distance alone."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core import checks
from apic_gym._core.part import Setting
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.cells import Term, sum_over_near
from apic_gym._parts.near import count_near
from apic_gym._parts.placed import Placed, check_range
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.loops import Function, differentiable
from apic_gym._xla.vectors import inverse_sqrt

_MANY = 256  # From this many particles on, cell lists are quicker than all pairs.
# Distances are √(r² + SOFTENING), in units of the range: a Hessian would diverge as a pair meets.
_SOFTENING = 1e-6
_CORE = 0.01  # Within this r²/σ², Lennard-Jones is held at its value, which single precision fits.


class _Pairs(Placed):
    """strength · Σ_{i<j} profile(|x_i − x_j|²/range²), less its value at any cutoff."""

    @abc.abstractmethod
    def _reach(self) -> float | None:
        """The distance beyond which a pair adds nothing, if there is one."""

    @abc.abstractmethod
    def _scales(self) -> tuple[float, float]:
        """The strength and the range."""

    @abc.abstractmethod
    def _profile(self, s2: Array) -> Array: ...

    @abc.abstractmethod
    def _profile_slope(self, s2: Array) -> Array:
        """Twice the derivative of the profile."""

    def __call__(self, x: Positions) -> Scalar:
        x = jnp.asarray(x, jnp.result_type(x, float))
        if self._uses_cells(x):
            numbers, energy, _ = self._by_cells(x)
            return energy(numbers, x)
        i, j = np.triu_indices(len(x), 1)
        return jnp.sum(self._energy(jnp.sum(self._space.nearest(x[i] - x[j], -1) ** 2, -1)))

    def _energy(self, r2: Array) -> Array:
        (strength, length), reach = self._scales(), self._reach()
        profile = self._profile(r2 / length**2)
        if reach is None:
            return strength * profile
        at_reach = self._profile(jnp.asarray((reach / length) ** 2))
        return jnp.where(r2 < reach**2, strength * (profile - at_reach), 0)

    def _slope(self, r2: Array) -> Array:
        (strength, length), reach = self._scales(), self._reach()
        slope = strength / length**2 * self._profile_slope(r2 / length**2)
        return slope if reach is None else jnp.where(r2 < reach**2, slope, 0)

    def _gradients(self, x: Batch) -> Batch:
        if self._uses_cells(x):
            numbers, _, gradient = self._by_cells(x)
            each = jax.lax.map(lambda one: gradient(numbers, one), jnp.moveaxis(x, -1, 0))
            return jnp.moveaxis(each, 0, -1)
        # A particle has no offset from itself, so that pair adds nothing.
        return radial_gradients(x, x, jnp.ones(len(x), x.dtype), self._slope, self._space)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        if self._uses_cells(x):
            return super()._curvatures(x, v)
        offsets, ones = self._space.nearest(x - x[:, None]), jnp.ones(len(x), x.dtype)
        return radial_curvatures(offsets, v - v[:, None], ones, self._slope)

    def _uses_cells(self, x: Array) -> bool:
        return self._reach() is not None and len(x) >= _MANY and x.shape[1] <= 3

    def _by_cells(self, like: Array) -> tuple[Array, Function, Function]:
        """Its numbers in one array, and its energy and gradient as functions of those and x."""
        leaves, structure = jax.tree.flatten(self)
        shapes, ends = [np.shape(leaf) for leaf in leaves], np.cumsum([*map(np.size, leaves)])

        def rebuilt(numbers: Array) -> "_Pairs":
            pieces = zip(jnp.split(numbers, ends[:-1]), shapes, strict=True)
            return jax.tree.unflatten(structure, [piece.reshape(shape) for piece, shape in pieces])

        def energy(numbers: Array, x: Positions) -> Scalar:
            part = rebuilt(numbers)
            return part._summed(lambda _, r2: [part._energy(r2)], x).sum() / 2

        def gradient(numbers: Array, x: Positions) -> Positions:
            part = rebuilt(numbers)
            return part._summed(lambda offsets, r2: [part._slope(r2) * o for o in offsets], x)

        numbers = jnp.concatenate([jnp.asarray(leaf, like.dtype).ravel() for leaf in leaves])
        return numbers, *differentiable(energy, gradient)

    def _summed(self, term: Term, x: Positions) -> Array:
        reach = self._reach()
        assert reach is not None
        return jnp.stack(sum_over_near(term, x, reach, self._space), 1)

    def traits(self) -> Traits:
        degree = math.inf if self._scales()[0] else 0
        return Traits(degree, interaction=True, sparse=self._reach() is not None)

    def _check(self, setting: Setting) -> None:
        if (reach := self._reach()) is not None:
            check_range(f"cutoff of {type(self).__name__}", reach, setting)

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        return count_near(x, self._reach() if x.shape[1] <= 3 else None, enough)


class Morse(_Pairs):
    """ε · Σ (e^(2ρ(1 − r/r₀)) − 2·e^(ρ(1 − r/r₀))) over the pairs i < j, at distances r.

    Args:
        depth: ε, of the well.
        rest_length: r₀, where the well is.
        steepness: ρ, which is a·r₀ for Morse's a. At 6, the well is as curved as Lennard-Jones's.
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

    def _reach(self) -> float | None:
        return self.cutoff

    def _scales(self) -> tuple[float, float]:
        return self.depth, self.rest_length

    def _profile(self, s2: Array) -> Array:
        decay = jnp.exp(self.steepness * (1 - jnp.sqrt(s2 + _SOFTENING)))
        return decay * (decay - 2)

    def _profile_slope(self, s2: Array) -> Array:
        # A steep core would overflow for a particle paired with itself.
        s2 = jnp.where(s2 > 0, s2 + _SOFTENING, 1)
        inverse = inverse_sqrt(s2)
        decay = jnp.exp(self.steepness * (1 - s2 * inverse))
        return 2 * self.steepness * decay * (1 - decay) * inverse


class LennardJones(_Pairs):
    """4ε · Σ ((σ/r)¹² − (σ/r)⁶) over the pairs i < j, at distances r.

    Args:
        depth: ε, of the well, which lies at r = 2^(1/6)·σ.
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

    def _reach(self) -> float | None:
        return self.cutoff

    def _scales(self) -> tuple[float, float]:
        return self.depth, self.diameter

    def _profile(self, s2: Array) -> Array:
        sixth = jnp.maximum(s2, _CORE) ** -3
        return 4 * sixth * (sixth - 1)

    def _profile_slope(self, s2: Array) -> Array:
        inverse = 1 / jnp.maximum(s2, _CORE)
        return 24 * inverse**4 * (1 - 2 * inverse**3)


class SoftRepulsion(_Pairs):
    """ε/2 · Σ max(1 − r/σ, 0)² over the pairs i < j, at distances r: discs that may overlap.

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

    def _reach(self) -> float:
        return self.diameter

    def _profile(self, s2: Array) -> Array:
        return jnp.maximum(1 - jnp.sqrt(s2 + _SOFTENING), 0) ** 2 / 2

    def _profile_slope(self, s2: Array) -> Array:
        return jnp.minimum(1 - inverse_sqrt(s2 + _SOFTENING), 0)
