"""Terminal costs that pull towards a target."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from apic_gym import _checks
from apic_gym._parts.base import Part
from apic_gym._starts import Start
from apic_gym._types import Batch, Positions, Scalar, Values


class Goal(Part):
    """A part of the form weight · Σ miss², where a miss is a distance from the target."""

    weight: float

    @abc.abstractmethod
    def _squared_misses(self, x: Batch) -> Float[Array, "misses B"]: ...

    def __call__(self, x: Positions) -> Scalar:
        return self._values(jnp.asarray(x)[..., None])[0]

    def _values(self, x: Batch) -> Values:
        return self.weight * self._squared_misses(x).sum(0)

    def _degree(self) -> float:
        return 2 if self.weight else 0


class Target(Goal):
    """w · Σ_i |x_i − p_i|².

    Args:
        position: p, one point for all particles or one for each, of shape (d,) or (N, d).
        weight: w.
    """

    position: np.ndarray

    def __init__(self, position: ArrayLike = 0.0, weight: float = 1.0) -> None:
        self.position = _checks.array("position", position, (0, 1, 2))
        self.weight = _checks.number("weight", weight, "non-negative")

    def _squared_misses(self, x: Batch) -> Float[Array, "N B"]:
        return jnp.sum((x - self.position[..., None]) ** 2, 1)

    def _bind(self, start: Start) -> Part:
        _checks.fits("the position of Target", self.position, start.shape)
        return self


class CentreOfMassTarget(Goal):
    """w · |mean_i x_i − p|².

    Args:
        position: p, of shape (d,).
        weight: w.
    """

    position: np.ndarray

    def __init__(self, position: ArrayLike = 0.0, weight: float = 1.0) -> None:
        self.position = _checks.array("position", position, (0, 1))
        self.weight = _checks.number("weight", weight, "non-negative")

    def _squared_misses(self, x: Batch) -> Float[Array, "1 B"]:
        return jnp.sum((x.mean(0, keepdims=True) - self.position[..., None]) ** 2, 1)

    def _bind(self, start: Start) -> Part:
        _checks.fits("the position of CentreOfMassTarget", self.position, start.shape)
        return self


class CircleTarget(Goal):
    """w · Σ_i (|x_i − c| − R)²: anywhere on a circle, or on a sphere in more dimensions.

    Args:
        radius: R.
        weight: w.
        centre: c, of shape (d,).
    """

    radius: float
    centre: np.ndarray

    def __init__(self, radius: float, weight: float = 1.0, centre: ArrayLike = 0.0) -> None:
        self.radius = _checks.number("radius", radius, "positive")
        self.weight = _checks.number("weight", weight, "non-negative")
        self.centre = _checks.array("centre", centre, (0, 1))

    def _squared_misses(self, x: Batch) -> Float[Array, "N B"]:
        r2 = jnp.sum((x - self.centre[..., None]) ** 2, 1)
        # The offset keeps the gradient finite at the very centre.
        return (jnp.sqrt(r2 + 1e-12 * self.radius**2) - self.radius) ** 2

    def _degree(self) -> float:
        return math.inf if self.weight else 0

    def _bind(self, start: Start) -> Part:
        _checks.fits("the centre of CircleTarget", self.centre, start.shape)
        return self


def squared_misses(goal: Goal, x: Batch) -> Values:
    """The mean squared distance from the target."""
    return goal._squared_misses(x).mean(0)
