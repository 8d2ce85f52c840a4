"""Terminal costs that pull towards a target."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part
from apic_gym._core.starts import Start
from apic_gym._core.traits import Mark, Traits
from apic_gym._core.types import Batch, Positions, Scalar, Values
from apic_gym._xla.vectors import short_sum


class Goal(Part):
    """A part of the form weight · Σ miss², where a miss is a distance from the target."""

    weight: float

    @abc.abstractmethod
    def _squared_misses(self, x: Batch) -> Float[Array, "misses B"]: ...

    def __call__(self, x: Positions) -> Scalar:
        return self.weight * self._squared_misses(jnp.asarray(x)[..., None]).sum()

    def _values(self, x: Batch) -> Values:
        return self.weight * short_sum(self._squared_misses(x))

    @abc.abstractmethod
    def _mark(self, dimension: int) -> Mark: ...

    def traits(self) -> Traits:
        return Traits(2 if self.weight else 0, sparse=True)

    def _distances(self, x: Batch) -> Values:
        return jnp.sqrt(self._squared_misses(x).mean(0))

    def _marks(self, dimension: int) -> list[Mark]:
        return [self._mark(dimension)] if self.weight else []


class Target(Goal):
    """w · Σ_i |x_i − p_i|².

    Args:
        position: p, one point for all particles or one for each, of shape (d,) or (N, d).
        weight: w.
    """

    name = "target"

    position: np.ndarray

    def __init__(self, position: ArrayLike = 0.0, weight: float = 1.0) -> None:
        self.position = checks.array("position", position, (0, 1, 2))
        self.weight = checks.number("weight", weight, "non-negative")

    def _squared_misses(self, x: Batch) -> Float[Array, "N B"]:
        return short_sum((x - self.position[..., None]) ** 2, 1)

    def _mark(self, dimension: int) -> Mark:
        return Mark("places", _distinct_rows(self.position, dimension))

    def _bind(self, start: Start) -> Part:
        checks.fits("the position of Target", self.position, start.shape)
        return self


class CentreOfMassTarget(Goal):
    """w · |mean_i x_i − p|².

    Args:
        position: p, of shape (d,).
        weight: w.
    """

    name = "centre-of-mass-target"

    position: np.ndarray

    def __init__(self, position: ArrayLike = 0.0, weight: float = 1.0) -> None:
        self.position = checks.array("position", position, (0, 1))
        self.weight = checks.number("weight", weight, "non-negative")

    def _squared_misses(self, x: Batch) -> Float[Array, "1 B"]:
        return short_sum((short_sum(x)[None] / len(x) - self.position[..., None]) ** 2, 1)

    def _mark(self, dimension: int) -> Mark:
        return Mark("centre", _distinct_rows(self.position, dimension))

    def _bind(self, start: Start) -> Part:
        checks.fits("the position of CentreOfMassTarget", self.position, start.shape)
        return self


class CircleTarget(Goal):
    """w · Σ_i (|x_i − c| − R)²: anywhere on a circle, or on a sphere in more dimensions.

    Args:
        radius: R.
        weight: w.
        centre: c, of shape (d,).
    """

    name = "circle-target"

    radius: float
    centre: np.ndarray

    def __init__(self, radius: float, weight: float = 1.0, centre: ArrayLike = 0.0) -> None:
        self.radius = checks.number("radius", radius, "positive")
        self.weight = checks.number("weight", weight, "non-negative")
        self.centre = checks.array("centre", centre, (0, 1))

    def _squared_misses(self, x: Batch) -> Float[Array, "N B"]:
        r2 = short_sum((x - self.centre[..., None]) ** 2, 1)
        # The offset keeps the gradient finite at the very centre.
        return (jnp.sqrt(r2 + 1e-12 * self.radius**2) - self.radius) ** 2

    def traits(self) -> Traits:
        return Traits(math.inf if self.weight else 0, sparse=True)

    def _mark(self, dimension: int) -> Mark:
        return Mark("circle", _distinct_rows(self.centre, dimension), self.radius)

    def _bind(self, start: Start) -> Part:
        checks.fits("the centre of CircleTarget", self.centre, start.shape)
        return self


def _distinct_rows(position: np.ndarray, dimension: int) -> np.ndarray:
    return np.unique(position + np.zeros((1, dimension)), axis=0)
