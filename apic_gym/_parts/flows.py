"""Flows: velocities (N, d) that carry the particles, and that need not be gradients."""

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
from apic_gym._core.part import Part, Setting
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions
from apic_gym._xla.precision import own_copy


class Flow(Part):
    """A velocity for each particle, from its own position."""

    _role: ClassVar[Role] = "flow"

    @abc.abstractmethod
    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        """For each axis along which it moves the particles: their velocities (N, B)."""

    def __call__(self, x: Positions) -> Array:
        return Flow._values(self, jnp.asarray(x, float)[..., None])[..., 0]

    def _values(self, x: Batch) -> Batch:
        along, still = self._velocities(x), jnp.zeros_like(x[:, 0])
        return jnp.stack([still + along.get(axis, 0) for axis in range(x.shape[1])], 1)

    def traits(self) -> Traits:
        return Traits(math.inf, sparse=True)

    def _alone(self, x: Any) -> Part:
        return self

    def _check_dimension(self, least: int, setting: Setting) -> None:
        if setting.shape[1] < least:
            raise ValueError(
                f"{type(self).__name__} needs {least} coordinates, but the particles have "
                f"{setting.shape[1]}"
            )


class UniformFlow(Flow):
    """b = U everywhere.

    Args:
        velocity: U. If it is shorter than d, it acts on the first coordinates.
    """

    name = "uniform-flow"

    velocity: np.ndarray

    def __init__(self, velocity: ArrayLike) -> None:
        self.velocity = checks.array("velocity", velocity, (1,))

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        return dict(enumerate(own_copy(self.velocity)))

    def traits(self) -> Traits:
        return Traits(0, sparse=True)

    def _check(self, setting: Setting) -> None:
        self._check_dimension(len(self.velocity), setting)


class ShearFlow(Flow):
    """b = (rate·y, 0), on the first two coordinates.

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

    def _check(self, setting: Setting) -> None:
        self._check_dimension(2, setting)


class TaylorGreenFlow(Flow):
    """b = U·(−cos kx·sin ky, sin kx·cos ky), on the first two coordinates: a lattice of vortices.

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
        # The products as sums, which take two sines in place of four.
        both, between = jnp.sin(kx + ky), jnp.sin(kx - ky)
        return {0: self.speed / 2 * (between - both), 1: self.speed / 2 * (between + both)}

    def _check(self, setting: Setting) -> None:
        self._check_dimension(2, setting)


class SelfPropulsion(Flow):
    """b = v·(cos θ, sin θ), on the first two coordinates: each particle swims along its heading θ.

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

    def _heading(self) -> int:
        return self.heading

    def _check(self, setting: Setting) -> None:
        self._check_dimension(self.heading + 1, setting)
