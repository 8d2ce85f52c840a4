"""Costs that grow with the distance from a target, usually used as the terminal cost."""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar, Values
from apic_gym._parts.box_aware import BoxAwarePart
from apic_gym._xla.precision import fresh_copy
from apic_gym._xla.vectors import short_sum, stable_min


class TargetCost(BoxAwarePart):
    """The base class of target costs: weight · Σ error², with errors as distances to targets."""

    weight: Any  # One number, or one for each error.

    @abc.abstractmethod
    def _squared_errors(self, x: Batch) -> Float[Array, "errors B"]:
        """Return the squared distances that the cost sums, for each member of a batch."""

    def __call__(self, x: Positions) -> Scalar:
        weight = fresh_copy(self.weight)
        return jnp.sum(weight * self._squared_errors(jnp.asarray(x)[..., None])[:, 0])

    def _values(self, x: Batch) -> Values:
        if np.ndim(self.weight):
            return short_sum(fresh_copy(self.weight)[:, None] * self._squared_errors(x))
        return self.weight * short_sum(self._squared_errors(x))

    def traits(self) -> Traits:
        return Traits(2 if np.any(self.weight) else 0, sparse=True)

    def _distances(self, x: Batch) -> Values:
        """Return the root mean square of the errors, leaving out any whose own weight is 0."""
        has_weight = np.reshape(self.weight > 0, (-1, 1)) if np.ndim(self.weight) else None
        return jnp.sqrt(self._squared_errors(x).mean(0, where=has_weight))


class Target(TargetCost):
    """A quadratic cost for each particle's distance from its target: Σ_i w_i · |x_i − p_i|².

    Args:
        position: p, one point for all particles or one for each, of shape (d,) or (N, d).
        weight: w, one number or one for each particle. A particle with weight 0 has no target.
    """

    name = "target"

    position: np.ndarray

    def __init__(self, position: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        self.position = checks.array("position", position, (0, 1, 2))
        if isinstance(weight, list | tuple) or np.ndim(weight):
            self.weight = checks.array("weight", weight, (1,), "non-negative")
        else:
            self.weight = checks.number("weight", weight, "non-negative")

    def _squared_errors(self, x: Batch) -> Float[Array, "N B"]:
        return short_sum(self._space.nearest(x - self.position[..., None]) ** 2, 1)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the position of Target", self.position, setting.shape)
        if np.shape(self.weight) not in ((), setting.shape[:1]):
            raise ValueError(
                f"the weight of Target has {np.size(self.weight)} entries for {setting.shape[0]} "
                "particles: give one number, or one for each particle"
            )


class PlacesTarget(TargetCost):
    """A cost for filling a set of places with particles, in any order.

    The cost is w/2 · (Σ_i min_m |x_i − p_m|² + Σ_m min_i |x_i − p_m|²). Each particle is attracted
    to its nearest place, and each place attracts its nearest particle. With one particle near each
    place, this equals w · Σ_i |x_i − p_m(i)|².

    Args:
        places: p, of shape (M, d).
        weight: w.
    """

    name = "places-target"

    places: np.ndarray

    def __init__(self, places: ArrayLike, weight: float = 1.0) -> None:
        self.places = checks.array("places", places, (2,))
        self.weight = checks.number("weight", weight, "non-negative")

    def _squared_errors(self, x: Batch) -> Float[Array, "N+M B"]:
        """Return half the squared distance to the nearest partner, of each particle and place."""
        r2 = short_sum(self._space.nearest(x - self.places[:, None, :, None]) ** 2, 2)
        return jnp.concatenate([stable_min(r2, 0), stable_min(r2, 1)]) / 2

    def _distances(self, x: Batch) -> Values:
        return 2**0.5 * super()._distances(x)  # Undo the halving of the squared errors.

    def traits(self) -> Traits:
        return Traits(math.inf if self.weight else 0)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("each place of PlacesTarget", self.places[0], setting.shape)


class CentreOfMassTarget(TargetCost):
    """A quadratic cost for the distance of the centre of mass from p: w · |mean_i x_i − p|².

    Args:
        position: p, of shape (d,).
        weight: w.
    """

    name = "centre-of-mass-target"

    position: np.ndarray

    def __init__(self, position: ArrayLike = 0.0, weight: float = 1.0) -> None:
        self.position = checks.array("position", position, (0, 1))
        self.weight = checks.number("weight", weight, "non-negative")

    def _squared_errors(self, x: Batch) -> Float[Array, "1 B"]:
        if self._box is not None:  # Average the periodic images nearest to the first particle.
            x = x[0] + self._box.nearest(x - x[0])
        offset = self._space.nearest(short_sum(x)[None] / len(x) - self.position[..., None])
        return short_sum(offset**2, 1)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the position of CentreOfMassTarget", self.position, setting.shape)


class CircleTarget(TargetCost):
    """A cost for each particle's distance from a circle or sphere: w · Σ_i (|x_i − c| − R)².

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

    def _squared_errors(self, x: Batch) -> Float[Array, "N B"]:
        r2 = short_sum(self._space.nearest(x - self.centre[..., None]) ** 2, 1)
        # The tiny term under the root keeps the gradient finite at the centre.
        return (jnp.sqrt(r2 + 1e-12 * self.radius**2) - self.radius) ** 2

    def traits(self) -> Traits:
        return Traits(math.inf if self.weight else 0, sparse=True)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the centre of CircleTarget", self.centre, setting.shape)
