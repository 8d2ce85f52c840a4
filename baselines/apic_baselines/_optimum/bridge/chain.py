"""The uncontrolled dynamics as a Markov chain on a grid, whose weights are all positive.

A move deposits each point where the drift carries it, with a cubic B-spline. That keeps the mean,
and adds the variance h²/3 for a spacing h. A Gaussian blur then adds the rest of the noise. If the
grid is too coarse for one step's noise, several steps form one move, and share the middle one's.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from apic_baselines._optimum.exact.grid import Grid
from apic_baselines._optimum.exact.sweep import gaussian_weights
from apic_baselines._optimum.model import Model

SPLINE_VARIANCE = 1 / 3  # In cells squared.
_REACH = 14  # Of the blur, in standard deviations. The control may shift a move by half of that.


class Chain:
    """The weights of the paths from P starts to the M points of a grid, at the horizon.

    A path's weight is its probability without control, times exp(−β·its running cost).

    Args:
        groups: the number of steps in each move.
        dtype: the type of the weights, which must hold their whole range.
    """

    def __init__(
        self, model: Model, grid: Grid, starts: np.ndarray, groups: list[int], dtype: type
    ) -> None:
        self._model, self._grid, self._dtype = model, grid, dtype
        self.n_starts = len(starts)
        task, points = model.task, grid.points()
        # A group's noise acts after its middle step, so each move drifts from middle to middle.
        middles = np.cumsum(groups) - np.array(groups) // 2
        edges = [0, *middles.tolist()] + [task.n_steps] * bool(middles[-1] < task.n_steps)
        variances = 2 * task.diffusion * task.dt * np.outer(groups, model.kick_scales**2)
        variances = variances / grid.spacing**2 - SPLINE_VARIANCE
        variances[-1] -= SPLINE_VARIANCE * (len(edges) - 1 - len(groups))  # A last move's deposit.
        blur, moves = functools.cache(self._blur), {}
        self._factors: list[Any] = []
        for i, (first, last) in enumerate(itertools.pairwise(edges)):
            key = last - first if model.is_steady and i else (first, last)
            if key not in moves:
                moves[key] = self._move(points if i else starts, range(first, last))
            self._factors.append(moves[key])
            if i < len(groups):
                self._factors += [blur(*each) for each in enumerate(variances[i].tolist())]

    def backward(self, values: np.ndarray) -> np.ndarray:
        """Return, for each start, the weighted sum of the `values` at which its paths end."""
        for factor in reversed(self._factors):
            values = factor @ values
        return values

    def forward(self, weights: np.ndarray) -> np.ndarray:
        """Return the weight that ends at each point, given a weight for each start."""
        for factor in self._factors:
            weights = factor.T @ weights
        return weights

    def halfway(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the density at half the horizon, for `weights` at the starts and end `values`."""
        middle = max(len(self._factors) // 2, 1)
        for factor in self._factors[:middle]:
            weights = factor.T @ weights
        for factor in reversed(self._factors[middle:]):
            values = factor @ values
        return weights * values

    def _move(self, x: np.ndarray, steps: range) -> sparse.csr_array:
        task, costs = self._model.task, np.zeros(len(x))
        for k in steps:
            drift, running, _ = self._model.fields(x, k * task.dt)
            x, costs = x + task.dt * drift, costs + task.dt * running
        costs = np.nan_to_num(costs, nan=np.inf)
        survival = np.exp(-task.beta * (costs - costs.min()).astype(self._dtype))
        return sparse.csr_array(sparse.diags_array(survival) @ deposit(self._grid, x))

    def _blur(self, axis: int, variance: float) -> "_AlongAxis":
        grid, width = self._grid, math.sqrt(max(variance, 0))
        weights: np.ndarray = gaussian_weights(width, _REACH).astype(self._dtype)
        count, offsets = grid.counts[axis], np.arange(len(weights)) - len(weights) // 2
        rows = np.arange(count).repeat(len(offsets))
        columns = rows + np.tile(offsets, count)
        columns = columns % count if grid.wraps[axis] else columns
        kept = (columns >= 0) & (columns < count)
        line = sparse.csr_array((np.tile(weights, count)[kept], (rows[kept], columns[kept])))
        return _AlongAxis(line, (math.prod(grid.counts[:axis]), count, -1))


class _AlongAxis:
    """A symmetric matrix that acts along one axis of a flattened grid."""

    def __init__(self, line: sparse.csr_array, shape: tuple[int, int, int]) -> None:
        self._line, self._shape, self.T = line, shape, self

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        lines = values.reshape(self._shape).swapaxes(0, 1)
        blurred = self._line @ lines.reshape(len(lines), -1)
        return blurred.reshape(lines.shape).swapaxes(0, 1).ravel()


def deposit(grid: Grid, x: np.ndarray) -> sparse.csr_array:
    """Return the B-spline weights (P, M) of positions (P, d). What falls off the grid is lost."""
    places = np.nan_to_num((x - grid.corner) / grid.spacing, nan=-9).clip(-1e6, 1e6)
    indices, weights = np.zeros((len(x), 1), np.int32), np.ones((len(x), 1))
    for place, count, wraps in zip(places.T, grid.counts, grid.wraps, strict=True):
        cells = np.floor(place).astype(np.int32)[:, None] + np.arange(-1, 3, dtype=np.int32)
        distances = np.abs(cells - place[:, None])
        own = (np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3) / 6
        own *= wraps | ((cells >= 0) & (cells < count))
        indices = (indices[:, :, None] * int(count) + cells[:, None] % int(count)).reshape(
            len(x), -1
        )
        weights = (weights[:, :, None] * own[:, None]).reshape(len(x), -1)
    rows = np.arange(len(x) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), indices.ravel(), rows), (len(x), grid.counts.prod()))
