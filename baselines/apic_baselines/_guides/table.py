"""Feedback read from a table of the cost-to-go."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._guides.base import Guide
from apic_gym._types import Batch


class Table(Guide):
    """u = −∇G[k](x + force·dt)/γ, where G is the cost-to-go before the control and the noise act.

    A cubic B-spline through the table makes u twice differentiable. Beyond the table, u is that of
    the nearest edge.

    Attributes:
        values: G/γ, (n, points, …).
        corner: the position of the first point.
        spacing: between points, on each axis.
    """

    values: np.ndarray
    corner: np.ndarray
    spacing: np.ndarray
    dt: np.ndarray

    def __call__(self, k: Array, x: Batch, force: Batch, pull: Batch) -> Batch:
        values = jnp.asarray(self.values)
        landing = (x + force * self.dt).reshape(-1, x.shape[-1])
        place = (landing - self.corner[:, None]) / self.spacing[:, None]
        place = jnp.clip(place, 1, values.shape[1] - 2.001)
        cell = jnp.floor(place).astype(jnp.int32)
        t, s = place - cell, 1 - place + cell
        weights = s**3 / 6, 2 / 3 - t**2 + t**3 / 2, 2 / 3 - s**2 + s**3 / 2, t**3 / 6
        slopes = -(s**2) / 2, 1.5 * t**2 - 2 * t, 2 * s - 1.5 * s**2, t**2 / 2

        axes = range(len(cell))
        shifts = np.array(list(itertools.product(range(4), repeat=len(cell))), np.int32).T
        # Heights relative to the cell's own keep the sum from cancelling in single precision.
        heights = values[k, *(cell[:, None] + shifts[..., None] - 1)] - values[k, *cell]
        factors = [
            [jnp.stack(slopes if a == axis else weights)[shifts[a], a] for a in axes]
            for axis in axes
        ]
        gradient = jnp.stack([jnp.sum(math.prod(each) * heights, 0) for each in factors])
        return (-gradient / self.spacing[:, None]).reshape(x.shape).astype(x.dtype)
