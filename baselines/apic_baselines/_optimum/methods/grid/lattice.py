"""A task's solution on one grid: the lower bound F on the cost, and feedback laws."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._optimum.guides.table import Tabulated
from apic_baselines._optimum.methods.grid.mesh import Mesh
from apic_baselines._optimum.methods.grid.quadrature import kick_quadrature, noise_quadrature
from apic_baselines._optimum.methods.grid.resolution import (
    interpolation_error,
    missed_landmark_saving,
)
from apic_baselines._optimum.methods.grid.sweep import (
    GridTask,
    Quadrature,
    StepTables,
    TimeDependentSteps,
    policy_sweep,
    sweep,
)
from apic_baselines._optimum.result import one_percent
from apic_gym._interface import on_device

# The policy sweep caps costs at this many times the budget. About one of the policy's episodes in
# 10⁵ then enters a region of infinite cost.
_POLICY_COST_CAP = 1e4


class SweepResult(NamedTuple):
    """The cost-to-go at step 0, less the mesh's `floor`, and the guide's tables if any are kept."""

    cost_to_go: np.ndarray
    tables: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice(Mesh):
    """A grid on which the optimal cost F is computed, by a backward recursion (the sweep).

    The sweep runs when a result is first requested.

    Attributes:
        starts: a fixed sample of start positions, (P, d), at which lattices are compared.
        budget: an upper bound on the control cost of the paths that contribute to F.
        stride: the number of steps between the stored tables of the cost-to-go, which `guide` and
            `policy` need. With 0, no table is stored.
    """

    starts: np.ndarray
    budget: float
    stride: int = 0

    @functools.cached_property
    def quadrature(self) -> Quadrature:
        """The nodes with which the sweep integrates over a step's kick."""
        return kick_quadrature(self, self.budget)

    @property
    def operations(self) -> float:
        """An estimate of the operations in one sweep, for its quadrature and its interpolation."""
        per_point = 2 * self.quadrature.reach[1].sum() + 2 * 4**self.model.size
        return float(self.model.task.n_steps * self.points**self.model.size * per_point)

    def value_at(self, x: np.ndarray) -> np.ndarray:
        """Return F for each of the start positions x, (P, d)."""
        return self.floor + self.interpolate(self._closed_sweep.cost_to_go, x)

    @functools.cached_property
    def value(self) -> float:
        """The mean of F over `starts`."""
        return float(self.value_at(self.starts).mean())

    @property
    def next_budget(self) -> float:
        """The bound on the control cost (`budget`) for the next grid, from the costliest start.

        It is at least a hundredth of the present bound, in case this grid underestimates the cost.
        """
        highest = float(self.value_at(self.starts).max() - self.floor)
        return max(self.settings.budget_margin * highest, self.budget / 100)

    @property
    def tolerance(self) -> float:
        """The error that counts as negligible, which is 0.1% of the optimal cost F.

        For an independent part of a larger task, F has an arbitrary offset. So |F| is first clipped
        to between 10% and 100% of the height of F above its lower bound `floor`.
        """
        height = self.value - self.floor
        return one_percent(self.model.task, np.clip(abs(self.value), height / 10, height)) / 10

    def value_with_open_sides(self, open_sides: np.ndarray) -> float:
        """Return `value` if paths may leave the box, and pay only the minimum costs outside it.

        `open_sides` has a flag for the low and for the high side of each axis, (d, 2).
        """
        cost_to_go = self._sweep(open_sides).cost_to_go
        return float((self.floor + self.interpolate(cost_to_go, self.starts)).mean())

    def leak(self, open_sides: np.ndarray) -> float:
        """Return the most by which paths that leave the box by these sides could lower F."""
        if not open_sides.any():
            return 0.0
        return abs(self.value - self.value_with_open_sides(open_sides))

    def missed_saving(self, points: int) -> float:
        """Estimate how far F could be lowered by a declared well or hill that a grid misses.

        The grid in question fills the same box, with `points` points on each axis.
        """
        mesh = Mesh(self.model, self.box, points, self.settings)
        return missed_landmark_saving(mesh, stop_saving=self.value - self.floor)

    @functools.cached_property
    def resolves_fields(self) -> bool:
        """Whether interpolation between the points reproduces the drift, q and Ψ well enough."""
        return interpolation_error(self, self.budget) < self.settings.resolved

    @property
    def guide(self) -> Tabulated:
        """The feedback law that applies the mean control of the path integral's optimal paths."""
        return self._feedback_law(self._closed_sweep.tables)

    @property
    def policy(self) -> Tabulated:
        """The feedback law of least expected cost under the full noise, by dynamic programming."""
        task = self.model.task
        noise = noise_quadrature(self, self.quadrature)
        # A policy must keep a margin from any jump in the cost. That takes more control than the
        # path integral's optimal paths use, so allow for a larger control cost.
        generous = dataclasses.replace(self, budget=4 * self.budget)
        cap = _POLICY_COST_CAP * (self.budget + 1 / task.beta)
        arguments = on_device((generous._grid_task(self._no_sides), noise, cap))
        return self._feedback_law(policy_sweep(*arguments, self.axes, task.n_steps, self.stride))

    @property
    def _no_sides(self) -> np.ndarray:
        return np.zeros((self.model.size, 2), bool)

    @functools.cached_property
    def _closed_sweep(self) -> SweepResult:
        """The result of the sweep in which a path is penalised for leaving the box."""
        return self._sweep(self._no_sides)

    def _sweep(self, open_sides: np.ndarray) -> SweepResult:
        """Run the backward recursion. Tables are stored only if every side of the box is closed."""
        stride = 0 if open_sides.any() else self.stride
        grid = on_device(self._grid_task(open_sides))
        cost_to_go, tables = sweep(grid, self.axes, self.model.task.n_steps, stride)
        return SweepResult(np.asarray(cost_to_go), np.asarray(tables))

    def _grid_task(self, open_sides: np.ndarray) -> GridTask:
        """Return the task as the backward recursion takes it.

        Lengths are in cells, and costs are measured from their minima. `open_sides`, (d, 2), flags
        the low and high sides of the box through which a path may leave without a penalty.
        """
        task, minima = self.model.task, self.minima
        outside = self.minima_outside if open_sides.any() else minima
        return GridTask(
            terminal=self.fields.terminal - minima.terminal,
            steps=self._steps(),
            stop_fractions=self.stop_fractions,
            later_offsets=task.dt * (minima.running.sum() - minima.running.cumsum()),
            move_cost=task.control_weight * self.kick_per_cell**2 / (2 * task.dt),
            kicks=self.quadrature,
            beta=min(task.beta, 1e30),  # This keeps β finite in single precision.
            open_sides=open_sides,
            exit_penalty=2 * self.budget + 20 / task.beta,
            terminal_outside=outside.terminal - minima.terminal,
            running_outside=(outside.running - minima.running) * task.dt,
        )

    def _steps(self) -> StepTables | TimeDependentSteps:
        """Return the running cost and the drift, in the form that the sweep takes."""
        task = self.model.task
        drift, running, _ = self.fields
        if not self.model.is_steady:
            positions = np.moveaxis(self.positions, -1, 0).reshape(*task.shape, *running.shape)
            return TimeDependentSteps(task, positions, self.spacing, self.minima.running)
        drift_in_cells = np.moveaxis(drift * task.dt / self.spacing, -1, 0)
        return StepTables(
            running=(running - self.minima.running[0]) * task.dt,
            landing=np.indices(running.shape) + drift_in_cells,
        )

    def _feedback_law(self, tables: Any) -> Tabulated:
        """Return the feedback law that descends the gradient of these tables of the cost-to-go."""
        task = self.model.task
        return Tabulated(
            values=np.asarray(tables) / np.float32(task.control_weight),
            rows=np.arange(task.n_steps) // self.stride,
            corner=self.box[0],
            spacing=self.spacing,
            scales=self.model.kick_scales,
            wraps=np.array(self.axes.wraps),
        )
