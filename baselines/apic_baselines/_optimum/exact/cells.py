"""A task's costs and its stopping region on a grid, with each jump placed within its cell.

Reading a cost only at the points would move a jump by up to half a cell. So a cell in which a cost
jumps, or through which the border of the stopping region runs, gets a mean over many positions.
"""

import jax
import numpy as np
from jaxtyping import Array
from scipy.ndimage import binary_dilation

from apic_baselines._optimum.exact.grid import Grid
from apic_baselines._optimum.methods.grid.interpolation import limited
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, fields, kernel

# Offsets within a cell, from a rank-1 lattice. Each axis has 64 distinct values, so even a jump
# that is parallel to the grid is placed to 1/64 of a cell.
_OFFSETS = (np.arange(64)[:, None] * [1, 19, 27] % 64 + 0.5) / 64 - 0.5
_CHUNK = 2**14
# A cost that is infinite on more of the grid than this is a wall, and not just a singular point.
_WALL_SHARE = 0.02


class CellCosts:
    """The running cost, the terminal cost and the stopping region, at the points of a grid.

    Attributes:
        terminal: the terminal cost Ψ, in the grid's shape.
        stop_share, stop_cost: the share of each cell that stops, and what that adds to its cost.
    """

    def __init__(self, model: Model, grid: Grid) -> None:
        self._model, self._grid, self._points = model, grid, grid.points()
        _, terminal, stops = self._evaluate(self._points, 0).reshape(3, *grid.counts)
        self._check_finite(terminal)
        self.terminal, self._steady_running = terminal.copy(), None
        self.stop_share, self.stop_cost = stops, np.where(stops > 0, terminal, 0)
        is_border = binary_dilation(stops > 0) & binary_dilation(stops == 0)
        is_rough = _has_jump(terminal)
        self.terminal[is_rough] = self._within_cells(is_rough, 0)[1].mean(1)
        _, costs, stopped = self._within_cells(is_border, 0)
        self.stop_share[is_border] = stopped.mean(1)
        self.stop_cost[is_border] = np.where(stopped > 0, costs, 0).mean(1)

    def running(self, k: int) -> np.ndarray:
        """Return the running cost of step k, which is q·dt."""
        if self._steady_running is not None:
            return self._steady_running
        running = self._evaluate(self._points, k)[0].reshape(self._grid.counts)
        self._check_finite(running)
        is_rough = _has_jump(running)
        running[is_rough] = self._within_cells(is_rough, k)[0].mean(1)
        if not fields.depends_on_time(self._model.task.running_cost):
            self._steady_running = running
        return running

    def with_stop(self, continuing: np.ndarray) -> np.ndarray:
        """Return the cost-to-go of arriving at each point, from that of `continuing` from it."""
        share = self.stop_share
        return self.stop_cost + (1 - share) * np.where(share < 1, continuing, 0)

    def _within_cells(self, is_chosen: np.ndarray, k: int) -> np.ndarray:
        """Return the results of `_evaluate` throughout the C chosen cells, (3, C, positions)."""
        offsets = _OFFSETS[:, : self._model.size] * self._grid.spacing
        x = self._points[is_chosen.ravel(), None] + offsets
        return self._evaluate(x.reshape(-1, self._model.size), k).reshape(3, *x.shape[:2])

    def _evaluate(self, x: np.ndarray, k: int) -> np.ndarray:
        """Return q·dt, Ψ and whether the episode stops, at the flat positions x, as (3, P)."""
        model = self._model
        chunks = np.resize(x, (-(-len(x) // _CHUNK), _CHUNK, model.size))
        results = [_costs(model.device_task, np.int32(k), model.batch(each)) for each in chunks]
        return np.concatenate([np.zeros((3, 0)), *results], 1)[:, : len(x)]

    def _check_finite(self, cost: np.ndarray) -> None:
        if TaskInfo(self._model.task).has_noise and np.isinf(cost).mean() > _WALL_SHARE:
            raise Unsuited("a cost is infinite in places that the noise can reach")


@np.errstate(invalid="ignore")
def _has_jump(values: np.ndarray) -> np.ndarray:
    """Mark the points beside a jump, where the second difference changes its sign abruptly."""
    marks = np.zeros(values.shape, bool)
    for axis in range(values.ndim):
        rows = np.moveaxis(values, axis, 0)
        second, first = np.diff(rows, 2, 0), np.abs(np.diff(rows, 1, 0))
        excess = np.abs(second[1:-1] - limited(second[:-2], second[1:-1], second[2:]))
        # At a smooth inflection the sign changes too, but the slope on both sides is about equal.
        np.moveaxis(marks, axis, 0)[2:-2] |= excess > np.maximum(first[1:-2], first[2:-1]) / 10
    return marks


@kernel()
def _costs(task: Task, k: Array, x: Batch) -> Values:
    x = TaskInfo(task).space.placed(x)
    running = task.dt * fields.values(task.running_cost, x, dynamics.time_of(task, k))
    stops = jax.numpy.broadcast_to(dynamics.in_stop_region(task, x), running.shape)
    return jax.numpy.stack([running, dynamics.terminal_cost(task, x), stops])
