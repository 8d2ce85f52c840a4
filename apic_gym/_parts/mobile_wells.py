"""Wells whose centres are particles, so that the other particles can drag them along."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.box_aware import BoxAwarePart
from apic_gym._parts.landscapes import GaussianMixture


class MobileWells(BoxAwarePart):
    """A `GaussianMixture` that is centred on some particles, the carriers, and acts on the rest.

    The carriers feel the reaction forces. For a landscape that deforms slowly, exclude the carriers
    from the control (with the task's `driven`) and give them a low mobility.

    Args:
        carriers: the indices of the particles that are the centres, counted from 0.
        amplitude: the Gaussians' factor ν, one number or one per carrier. Negative makes a well.
        variance: the Gaussians' variance σ².
    """

    name = "mobile-wells"

    carriers: tuple[int, ...] = eqx.field(static=True)
    amplitude: np.ndarray
    variance: float

    def __init__(self, carriers: ArrayLike, amplitude: ArrayLike, variance: float) -> None:
        self.carriers = checks.indices("carriers", carriers)
        # This mixture is built only to validate the amplitude and the variance.
        checked = GaussianMixture(np.zeros((len(self.carriers), 1)), amplitude, variance)
        self.amplitude = checked.amplitude
        self.variance = checked.variance

    def __call__(self, x: Positions) -> Scalar:
        x = jnp.asarray(x)
        return self._landscape_at(x)(x[self._others(len(x))])

    def _gradients(self, x: Batch) -> Batch:
        """Return the energy's gradient for all particles, including those that carry the wells.

        x (N, d, B) holds B configurations of N particles in d dimensions. By Newton's third law,
        each pair of a carrier and another particle gives opposite terms to the two.
        """
        carriers, others = np.array(self.carriers), self._others(len(x))
        mixture = self._landscape_at(x[..., 0])
        offsets = self._space.nearest(x[others, None] - x[carriers])
        slopes = jnp.reshape(mixture._strengths(), (-1, 1)) * mixture._slope((offsets**2).sum(2))
        pair_gradients = slopes[:, :, None] * offsets
        gradients = jnp.concatenate([pair_gradients.sum(1), -pair_gradients.sum(0)])
        return gradients[np.argsort([*others, *carriers])]  # Restore the order of the particles.

    def _others(self, n_particles: int) -> np.ndarray:
        """Return the indices of the particles that are not carriers."""
        return np.setdiff1d(np.arange(n_particles), self.carriers)

    def _landscape_at(self, x: Any) -> GaussianMixture:
        """Return the fixed landscape that the wells form when the particles are at x."""
        # Replace the fields of a placeholder, which skips the constructor's checks on x.
        mixture = GaussianMixture([[0.0]], 1.0, 1.0)
        fields = {"amplitude": self.amplitude, "variance": self.variance, "_box": self._box}
        return mixture._with(centres=x[np.array(self.carriers)], **fields)

    def traits(self) -> Traits:
        return Traits(math.inf)

    def _bind(self, setting: PartContext) -> Part:
        checks.indices_in_range("carriers", self.carriers, setting.shape[0])
        return super()._bind(setting)
