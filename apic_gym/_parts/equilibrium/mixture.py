"""`Mixture`, the form in which any equilibrium is stored and drawn from."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from apic_gym._core.starts import Start
from apic_gym._core.types import Positions
from apic_gym._xla.precision import fresh_copy


class Mixture(Start):
    """A weighted set of configurations, each blurred by the same Gaussian.

    Attributes:
        points: the flat configurations, (P, N·d).
        cumulative: the sum of the weights up to each point, which ends at 1.
        spread: the matrix that turns standard normal noise into the blur, (N·d, N·d).
        free_energy: −log ∫ exp(−E), in units of kT, for the energy E that the mixture stands for.
    """

    points: np.ndarray
    cumulative: np.ndarray
    spread: np.ndarray
    free_energy: Any

    @classmethod
    def of(
        cls, near: np.ndarray, points: np.ndarray, weights: np.ndarray, spread: Any, free: float
    ) -> "Mixture":
        """Build a mixture. Its length is padded to a power of 2, so that few shapes compile."""
        padding = 2 ** (len(points) - 1).bit_length() - len(points)
        cumulative = np.pad(np.cumsum(weights), (0, padding), "edge")
        points = np.pad(points, [(0, padding), (0, 0)], "edge")
        return cls(near, points, cumulative / cumulative[-1], spread, float(free))

    def __call__(self, key: PRNGKeyArray) -> Positions:
        points, cumulative, spread = (
            jnp.asarray(fresh_copy(each), jnp.float32)
            for each in (self.points, self.cumulative, self.spread)
        )
        choice_key, noise_key = jax.random.split(key)
        index = jnp.searchsorted(cumulative, jax.random.uniform(choice_key, (), jnp.float32))
        noise = jax.random.normal(noise_key, (len(spread),), jnp.float32)
        return (points[index] + jnp.sum(spread * noise, 1)).reshape(self.shape)

    @property
    def reach(self) -> float:
        return np.inf

    def _quantiles(self, fractions: np.ndarray) -> np.ndarray:
        rows = fractions.reshape(len(fractions), -1).copy()
        index = np.searchsorted(self.cumulative, rows[:, 0])
        # The first fraction chooses the point. Its place within that point's share is uniform too.
        below = np.append(0, self.cumulative)[index]
        rows[:, 0] = (rows[:, 0] - below) / (self.cumulative[index] - below)
        noise = np.vectorize(NormalDist().inv_cdf)(rows.clip(1e-12, 1 - 1e-12))
        return (self.points[index] + noise @ self.spread.T).reshape(fractions.shape)
