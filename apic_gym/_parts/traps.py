"""What a laboratory applies to particles: harmonic and Gaussian traps, and a uniform force."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, PartContext
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._core.types import Positions, Scalar
from apic_gym._parts.box_aware import BoxAwarePart, check_not_periodic
from apic_gym._xla.precision import fresh_copy


class HarmonicTrap(BoxAwarePart):
    """A harmonic potential around the point c: Σ_i k/2 · |x_i − c|².

    Args:
        stiffness: k, one number or one for each axis. Negative values repel.
        centre: c.
    """

    name = "harmonic-trap"
    _controllable: ClassVar = {"centre": "vector", "stiffness": "number"}

    stiffness: np.ndarray
    centre: np.ndarray

    def __init__(self, stiffness: ArrayLike = 1.0, centre: ArrayLike = 0.0) -> None:
        self.stiffness = checks.array("stiffness", stiffness, (0, 1))
        self.centre = checks.array("centre", centre, (0, 1))

    def __call__(self, x: Positions) -> Scalar:
        return jnp.sum(
            self.stiffness / 2 * self._space.nearest(x - fresh_copy(self.centre), -1) ** 2
        )

    def traits(self) -> Traits:
        return Traits(2 if np.any(self.stiffness) else 0, landscape=True, sparse=True)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the stiffness of HarmonicTrap", self.stiffness, setting.shape)
        checks.point_shape("the centre of HarmonicTrap", self.centre, setting.shape)


class GaussianTrap(BoxAwarePart):
    """A trap of finite depth k·w², such as a laser's focus: −Σ_i k·w²·exp(−|x_i − c|²/2w²).

    Args:
        stiffness: k, the curvature at the centre.
        centre: c.
        width: w, the distance from the centre at which the trap pulls the hardest.
    """

    name = "gaussian-trap"
    _controllable: ClassVar = {"centre": "vector", "stiffness": "number", "width": "number"}

    stiffness: float
    centre: np.ndarray
    width: float

    def __init__(self, stiffness: float = 1.0, centre: ArrayLike = 0.0, width: float = 1.0) -> None:
        self.stiffness = checks.number("stiffness", stiffness)
        self.centre = checks.array("centre", centre, (0, 1))
        self.width = checks.number("width", width, "positive")

    def __call__(self, x: Positions) -> Scalar:
        scaled = self._space.nearest(x - fresh_copy(self.centre), -1) / self.width
        return -self._depth * jnp.sum(jnp.exp(-jnp.sum(scaled**2, -1) / 2))

    @property
    def _depth(self) -> float:
        return self.stiffness * self.width * self.width

    def traits(self) -> Traits:
        return Traits(math.inf if self.stiffness else 0, landscape=True, sparse=True)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        return Landmarks(self.centre + 0 * near[None], np.array(-self._depth), np.array(self.width))

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the centre of GaussianTrap", self.centre, setting.shape)


class Tilt(Part):
    """A uniform force f on every particle, such as gravity or an electric field: −Σ_i f·x_i.

    Args:
        force: f, one number or one for each axis.
    """

    name = "tilt"
    _controllable: ClassVar = {"force": "vector"}

    force: np.ndarray

    def __init__(self, force: ArrayLike = 1.0) -> None:
        self.force = checks.array("force", force, (0, 1))

    def __call__(self, x: Positions) -> Scalar:
        return -jnp.sum(x * fresh_copy(self.force))

    def traits(self) -> Traits:
        return Traits(2 if np.any(self.force) else 0, landscape=True, sparse=True)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the force of Tilt", self.force, setting.shape)
        check_not_periodic("Tilt", self.force, setting)
