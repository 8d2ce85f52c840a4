"""Flows: velocity fields b that carry the particles along, and that need not be gradients."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role
from apic_gym._core.part import Part, PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions
from apic_gym._xla.precision import fresh_copy


class Flow(Part):
    """The base class of flows in which a particle's velocity depends only on its own position."""

    _role: ClassVar[Role] = "flow"

    @abc.abstractmethod
    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        """Return the particles' velocity components (N, B), keyed by axis. Omitted axes are 0."""

    def __call__(self, x: Positions) -> Array:
        return Flow._values(self, jnp.asarray(x, float)[..., None])[..., 0]

    def _values(self, x: Batch) -> Batch:
        components = self._velocities(x)
        zeros = jnp.zeros_like(x[:, 0])
        return jnp.stack([zeros + components.get(axis, 0) for axis in range(x.shape[1])], 1)

    def traits(self) -> Traits:
        return Traits(math.inf, sparse=True)

    def _check_dimension(self, minimum: int, setting: PartContext) -> None:
        """Check that the task's particles have at least `minimum` coordinates."""
        if setting.shape[1] < minimum:
            raise ValueError(
                f"{type(self).__name__} needs {minimum} coordinates, but the particles have "
                f"{setting.shape[1]}"
            )


class UniformFlow(Flow):
    """A flow with the same velocity everywhere: b = U.

    Args:
        velocity: U. If it has fewer than d entries, the flow acts on the first coordinates.
    """

    name = "uniform-flow"

    velocity: np.ndarray

    def __init__(self, velocity: ArrayLike) -> None:
        self.velocity = checks.array("velocity", velocity, (1,))

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        return dict(enumerate(fresh_copy(self.velocity)))

    def traits(self) -> Traits:
        return Traits(0, sparse=True)

    def _check(self, setting: PartContext) -> None:
        self._check_dimension(len(self.velocity), setting)


class ShearFlow(Flow):
    """A simple shear flow on the first two coordinates: b = (rate·y, 0).

    Args:
        rate: the shear rate.
    """

    name = "shear-flow"

    rate: float

    def __init__(self, rate: float = 1.0) -> None:
        self.rate = checks.number("rate", rate)

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        return {0: self.rate * x[:, 1]}

    def traits(self) -> Traits:
        return Traits(1, sparse=True)

    def _check(self, setting: PartContext) -> None:
        self._check_dimension(2, setting)


class TaylorGreenFlow(Flow):
    """A lattice of vortices on the first two coordinates: b = U·(−cos kx·sin ky, sin kx·cos ky).

    Args:
        speed: U.
        wavelength: 2π/k.
    """

    name = "taylor-green-flow"

    speed: float
    wavelength: float

    def __init__(self, speed: float = 1.0, wavelength: float = math.tau) -> None:
        self.speed = checks.number("speed", speed)
        self.wavelength = checks.number("wavelength", wavelength, "positive")

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        kx, ky = (x[:, axis] * (math.tau / self.wavelength) for axis in (0, 1))
        # The product-to-sum identities need two sines instead of two sines and two cosines.
        sin_sum, sin_diff = jnp.sin(kx + ky), jnp.sin(kx - ky)
        return {0: self.speed / 2 * (sin_diff - sin_sum), 1: self.speed / 2 * (sin_diff + sin_sum)}

    def _check(self, setting: PartContext) -> None:
        self._check_dimension(2, setting)


class SelfPropulsion(Flow):
    """Each particle swims along its heading θ: b = v·(cos θ, sin θ), on the first two coordinates.

    Args:
        speed: v.
        heading: the axis that holds θ, in radians. Axes count from 0.
    """

    name = "self-propulsion"

    speed: float
    heading: int = eqx.field(static=True)

    def __init__(self, speed: float = 1.0, heading: int = 2) -> None:
        self.speed = checks.number("speed", speed)
        self.heading = checks.count("heading", heading, 2)

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        angle = x[:, self.heading]
        return {0: self.speed * jnp.cos(angle), 1: self.speed * jnp.sin(angle)}

    def _check(self, setting: PartContext) -> None:
        self._check_dimension(self.heading + 1, setting)
