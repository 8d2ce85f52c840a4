"""Feedback read from a table of the cost-to-go."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, Situation
from apic_gym._interface import Batch, b_spline


class Tabulated(Guide):
    """u = −√μ·∇G[k](landing)/γ, where G is the cost-to-go before the kick.

    A cubic B-spline through the table makes u twice differentiable. Beyond the table, u is that of
    the nearest edge.

    Attributes:
        values: G/γ, (rows, points, …).
        rows: the row for each step.
        corner: the position of the first point.
        spacing: between points, on each axis.
        scales, wraps: √μ on each axis, and whether it is periodic.
    """

    values: np.ndarray
    rows: np.ndarray
    corner: np.ndarray
    spacing: np.ndarray
    scales: np.ndarray
    wraps: np.ndarray

    def __call__(self, k: Array, seen: Situation) -> Batch:
        values, row, x = jnp.asarray(self.values), jnp.asarray(self.rows)[k], seen.x
        points = values.shape[1]
        landing = seen.landing.reshape(-1, x.shape[-1])
        place = (landing - self.corner[:, None]) / self.spacing[:, None]
        # A cell needs one point before it and two after.
        place = jnp.where(self.wraps[:, None], place, jnp.clip(place, 1, points - 2.001))
        cell = jnp.floor(place).astype(jnp.int32)
        weights, slopes = map(jnp.stack, b_spline(place - cell))

        axes = range(len(cell))
        shifts = np.array(list(itertools.product(range(4), repeat=len(cell))), np.int32).T
        # Heights relative to the cell's own keep the sum from cancelling in single precision.
        around = (cell + np.arange(-1, 3, dtype=np.int32)[:, None, None]) % points
        heights = values[row, *(around[shifts[a], a] for a in axes)] - values[row, *around[1]]
        factors = [
            [(slopes if a == axis else weights)[shifts[a], a] for a in axes] for axis in axes
        ]
        gradient = jnp.stack([jnp.sum(math.prod(each) * heights, 0) for each in factors])
        return (-gradient * (self.scales / self.spacing)[:, None]).reshape(x.shape).astype(x.dtype)
