"""Interactions between all pairs of particles, which depend on their distance alone."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core import checks
from apic_gym._core.part import Part
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.vectors import inverse_sqrt

# Distances are √(r² + SOFTENING), in units of the range: a Hessian would diverge as a pair meets.
_SOFTENING = 1e-6
_CORE = 0.01  # Within this r²/σ², Lennard-Jones is held at its value, which single precision fits.


class _Pairs(Part):
    """strength · Σ_{i<j} profile(|x_i − x_j|²/range²)."""

    @abc.abstractmethod
    def _scales(self) -> tuple[float, float]:
        """The strength and the range."""

    @abc.abstractmethod
    def _profile(self, s2: Array) -> Array: ...

    @abc.abstractmethod
    def _profile_slope(self, s2: Array) -> Array:
        """Twice the derivative of the profile."""

    def __call__(self, x: Positions) -> Scalar:
        (strength, length), (i, j), x = self._scales(), np.triu_indices(len(x), 1), jnp.asarray(x)
        return strength * jnp.sum(self._profile(jnp.sum((x[i] - x[j]) ** 2, -1) / length**2))

    def _slope(self, r2: Array) -> Array:
        strength, length = self._scales()
        return strength / length**2 * self._profile_slope(r2 / length**2)

    def _gradients(self, x: Batch) -> Batch:
        # A particle has no offset from itself, so that pair adds nothing.
        return radial_gradients(x, x, jnp.ones(len(x), x.dtype), self._slope)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        ones = jnp.ones(len(x), x.dtype)
        return radial_curvatures(x - x[:, None], v - v[:, None], ones, self._slope)

    def traits(self) -> Traits:
        return Traits(math.inf if self._scales()[0] else 0, interaction=True)

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        return len(x) * (len(x) - 1) // 2


class Morse(_Pairs):
    """ε · Σ (e^(2ρ(1 − r/r₀)) − 2·e^(ρ(1 − r/r₀))) over the pairs i < j, at distances r.

    Args:
        depth: ε, of the well.
        rest_length: r₀, where the well is.
        steepness: ρ, which is a·r₀ for Morse's a. At 6, the well is as curved as Lennard-Jones's.
    """

    name = "morse"

    depth: float
    rest_length: float
    steepness: float

    def __init__(
        self, depth: float = 1.0, rest_length: float = 1.0, steepness: float = 6.0
    ) -> None:
        self.depth = checks.number("depth", depth, "non-negative")
        self.rest_length = checks.number("rest_length", rest_length, "positive")
        self.steepness = checks.number("steepness", steepness, "positive")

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
    """

    name = "lennard-jones"

    depth: float
    diameter: float

    def __init__(self, depth: float = 1.0, diameter: float = 1.0) -> None:
        self.depth = checks.number("depth", depth, "non-negative")
        self.diameter = checks.number("diameter", diameter, "positive")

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

    def _profile(self, s2: Array) -> Array:
        return jnp.maximum(1 - jnp.sqrt(s2 + _SOFTENING), 0) ** 2 / 2

    def _profile_slope(self, s2: Array) -> Array:
        return jnp.minimum(1 - inverse_sqrt(s2 + _SOFTENING), 0)
