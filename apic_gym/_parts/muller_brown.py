"""The Müller–Brown potential, a standard test surface for reaction paths in chemistry."""

import math

import jax.numpy as jnp
import numpy as np

from apic_gym._core.part import PartContext
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._core.types import Positions, Scalar
from apic_gym._parts.box_aware import BoxAwarePart

# A, a, b, c, x₀ and y₀ of each term, from Müller and Brown, Theor. Chim. Acta 53, 75 (1979).
_TERMS = (
    (-200.0, -1.0, 0.0, -10.0, 1.0, 0.0),
    (-100.0, -1.0, 0.0, -10.0, 0.0, 0.5),
    (-170.0, -6.5, 11.0, -6.5, -0.5, 1.5),
    (15.0, 0.7, 0.6, 0.7, -1.0, 1.0),
)
# The position of each minimum, its depth below the lowest saddle that leads out of it, and the
# narrowest width of the term that forms it.
_MINIMA = ((-0.558, 1.442), (0.623, 0.028), (-0.050, 0.467))
_DEPTHS = (106.0, 35.9, 8.5)
_WIDTHS = (0.2, 0.22, 0.22)


class MullerBrown(BoxAwarePart):
    """The Müller–Brown potential: Σ_i Σ_m A_m·exp(a_m·X² + b_m·X·Y + c_m·Y²).

    (X, Y) is the offset of x_i from the centre of term m. The three minima are −146.7 at
    (−0.558, 1.442), −108.2 at (0.623, 0.028) and −80.8 at (−0.050, 0.467). For heights of order 1,
    scale the part, as in `0.01 * MullerBrown()`.
    """

    name = "muller-brown"

    def __init__(self) -> None:
        """The potential has no parameters."""

    def __call__(self, x: Positions) -> Scalar:
        height, a, b, c, x0, y0 = np.transpose(_TERMS)
        offsets = self._space.nearest(x[..., None] - np.stack([x0, y0]))
        dx, dy = offsets[:, 0], offsets[:, 1]
        return jnp.sum(height * jnp.exp(a * dx**2 + b * dx * dy + c * dy**2))

    def traits(self) -> Traits:
        return Traits(math.inf, landscape=True, sparse=True)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        return Landmarks(np.array(_MINIMA), -np.array(_DEPTHS), np.array(_WIDTHS))

    def _check(self, setting: PartContext) -> None:
        if setting.shape[1] != 2:
            raise ValueError(
                f"MullerBrown has 2 coordinates, but the particles have {setting.shape[1]}"
            )
