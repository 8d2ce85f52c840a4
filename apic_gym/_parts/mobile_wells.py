"""Wells that are particles themselves, and so give way to the others."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, Setting
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.landscapes import GaussianMixture
from apic_gym._parts.placed import Placed


class MobileWells(Placed):
    """A `GaussianMixture` whose centres are some of the particles. The others feel it.

    Leave those particles undriven and give them a low mobility, and the landscape yields slowly.

    Args:
        carriers: the particles that are the centres, which count from 0.
        amplitude: ν, one number or one for each carrier. Negative values make wells.
        variance: σ².
    """

    name = "mobile-wells"

    carriers: tuple[int, ...] = eqx.field(static=True)
    amplitude: np.ndarray
    variance: float

    def __init__(self, carriers: ArrayLike, amplitude: ArrayLike, variance: float) -> None:
        self.carriers = checks.indices("carriers", carriers)
        like = GaussianMixture(np.zeros((len(self.carriers), 1)), amplitude, variance)
        self.amplitude, self.variance = like.amplitude, like.variance

    def __call__(self, x: Positions) -> Scalar:
        x = jnp.asarray(x)
        return self._alone(x)(x[self._others(len(x))])

    def _gradients(self, x: Batch) -> Batch:
        carriers, others = np.array(self.carriers), self._others(len(x))
        mixture, offsets = (
            self._alone(x[..., 0]),
            self._space.nearest(x[others, None] - x[carriers]),
        )
        slopes = jnp.reshape(mixture._strengths(), (-1, 1)) * mixture._slope((offsets**2).sum(2))
        pulls = slopes[:, :, None] * offsets
        return jnp.concatenate([pulls.sum(1), -pulls.sum(0)])[np.argsort([*others, *carriers])]

    def _others(self, n_particles: int) -> np.ndarray:
        return np.setdiff1d(np.arange(n_particles), self.carriers)

    def _alone(self, x: Any) -> GaussianMixture:
        mixture = GaussianMixture([[0.0]], 1.0, 1.0)
        numbers = {"amplitude": self.amplitude, "variance": self.variance, "_box": self._box}
        return mixture._with(centres=x[np.array(self.carriers)], **numbers)

    def _carriers(self) -> tuple[int, ...]:
        return self.carriers

    def traits(self) -> Traits:
        return Traits(math.inf)

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        return len(self.carriers) * max(len(x) - len(self.carriers), 0)

    def _bind(self, setting: Setting) -> Part:
        checks.among("carriers", self.carriers, setting.shape[0])
        return super()._bind(setting)
