"""A guide that interpolates a table of the cost-to-go on a grid."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, GuideInputs
from apic_gym._interface import Batch, interpolation


class Tabulated(Guide):
    """The feedback u = −√μ·∇G[k](y)/γ, where the cost-to-go G is tabulated on a grid.

    Here μ is the mobility and γ the control weight. y is where step k would end without control or
    noise, and G[k](y) is the cost-to-go from there, before they are applied. A cubic B-spline of
    the table makes u smooth. Outside the grid, u takes its value at the nearest edge.

    Attributes:
        values: G/γ, with a first axis for time and one axis for each coordinate.
        rows: the index into the time axis for each step, (n,).
        corner: the position of the first grid point.
        spacing: the grid spacing on each axis.
        scales: √μ on each axis.
        wraps: whether each axis is periodic.
    """

    values: np.ndarray
    rows: np.ndarray
    corner: np.ndarray
    spacing: np.ndarray
    scales: np.ndarray
    wraps: np.ndarray

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        """Return the control at step k, from the gradient of the table's cubic B-spline."""
        values, row, x = jnp.asarray(self.values), jnp.asarray(self.rows)[k], inputs.x
        points = values.shape[1]
        landing = inputs.landing.reshape(-1, x.shape[-1])
        grid_position = (landing - self.corner[:, None]) / self.spacing[:, None]
        # The cubic spline uses the cell's own grid point, one point before it and two after it.
        grid_position = jnp.where(
            self.wraps[:, None], grid_position, jnp.clip(grid_position, 1, points - 2.001)
        )
        cell = jnp.floor(grid_position).astype(jnp.int32)
        weights, slopes = map(jnp.stack, interpolation.b_spline(grid_position - cell))

        axes = range(len(cell))
        shifts = np.array(list(itertools.product(range(4), repeat=len(cell))), np.int32).T
        neighbours = (cell + np.arange(-1, 3, dtype=np.int32)[:, None, None]) % points
        # Subtract the value at the cell's own point, to avoid cancellation in single precision.
        heights = (
            values[row, *(neighbours[shifts[a], a] for a in axes)] - values[row, *neighbours[1]]
        )
        factors = [
            [(slopes if a == axis else weights)[shifts[a], a] for a in axes] for axis in axes
        ]
        gradient = jnp.stack([jnp.sum(math.prod(each) * heights, 0) for each in factors])
        return (-gradient * (self.scales / self.spacing)[:, None]).reshape(x.shape).astype(x.dtype)
