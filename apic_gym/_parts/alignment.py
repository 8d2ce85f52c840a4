"""The alignment of swimmers' headings with those of their neighbours."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym._core import checks
from apic_gym._core.formulas import Role
from apic_gym._core.part import PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions
from apic_gym._parts.box_aware import BoxAwarePart, check_cutoff
from apic_gym._xla.vectors import short_sum, sum_over

_PLANE = 0, 1


class Alignment(BoxAwarePart):
    """A flow that turns each heading θ towards the neighbours', as in Vicsek's model of a flock.

        dθ_i/dt = strength · Σ_j w_ij·sin(θ_j − θ_i) / Σ_j w_ij,    w_ij = max(1 − r_ij²/R², 0)²

    Here r_ij is the distance in the first two coordinates, and the sums include j = i. Add
    `SelfPropulsion` to make the particles swim. The time of a step grows as N².

    Args:
        strength: the greatest rate of turning. A negative one turns neighbours apart.
        radius: R, the distance beyond which a particle has no influence.
        heading: the axis that holds θ, in radians. Axes count from 0.
    """

    name = "alignment"
    _role: ClassVar[Role] = "flow"

    strength: float
    radius: float
    heading: int = eqx.field(static=True)

    def __init__(self, strength: float = 1.0, radius: float = 1.0, heading: int = 2) -> None:
        self.strength = checks.number("strength", strength)
        self.radius = checks.number("radius", radius, "positive")
        self.heading = checks.count("heading", heading, 2)

    def __call__(self, x: Positions) -> Array:
        return Alignment._values(self, jnp.asarray(x, float)[..., None])[..., 0]

    def _values(self, x: Batch) -> Batch:
        places, angles, plane = x[:, :2], x[:, self.heading], self._space.along(_PLANE)
        signals = jnp.stack([jnp.ones_like(angles), jnp.cos(angles), jnp.sin(angles)], 1)

        def influence(place: Array, signal: Array) -> Array:
            squares = short_sum((plane.nearest(places - place) / self.radius) ** 2, 1)
            return (jnp.maximum(1 - squares, 0)[:, None] ** 2 * signal).astype(x.dtype)

        weight, cosines, sines = sum_over(influence, signals, places, signals).swapaxes(0, 1)
        turning = self.strength * (sines * signals[:, 1] - cosines * signals[:, 2]) / weight
        return jnp.zeros_like(x).at[:, self.heading].set(turning.astype(x.dtype))

    def traits(self) -> Traits:
        return Traits(math.inf, interaction=True)

    def _check(self, setting: PartContext) -> None:
        if setting.shape[1] <= self.heading:
            raise ValueError(
                f"Alignment needs {self.heading + 1} coordinates, but the particles have "
                f"{setting.shape[1]}: give each a heading after its position"
            )
        plane = setting._replace(centre=setting.centre[:, :2], space=setting.space.along(_PLANE))
        check_cutoff("radius of Alignment", self.radius, plane)
