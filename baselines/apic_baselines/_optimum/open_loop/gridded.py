"""A protocol's mean cost on a grid, for one noisy coordinate. It has no sampling error.

The points lie closer than one step's noise is wide. A sum over them then integrates the step's
Gaussian almost exactly, so the cost-to-go needs no interpolation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum import relaxation
from apic_baselines._optimum.even_starts import even_starts
from apic_baselines._optimum.exact.cells import CellCosts
from apic_baselines._optimum.exact.grid import Grid
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, fields, flatten, kernel

_REACH = 5  # In standard deviations. The noise beyond it has 10⁻⁵ of the variance.
_STARTS = 2**12
_MOST_TERMS = 2**25  # In one evaluation, which then takes about half a second.


class _Tables(NamedTuple):
    """The grid's M points and their costs, and the starts. The first two are batches."""

    points: Any
    starts: Any
    spacing: Any
    running: Any
    terminal: Values
    stop_cost: Any
    stop_share: Values


class GriddedCost:
    """The mean cost of relaxed plans (n, w), on a grid that covers `box`, (2, 1).

    The grid has `resolution` points in the width of a step's noise. Creating it raises `Unsuited`
    if the task has more coordinates, or so little noise that the grid would be too large.

    Attributes:
        size: the number of terms in an evaluation, which measures its time.
    """

    def __init__(self, problem: Problem, box: np.ndarray, resolution: float) -> None:
        model, task = problem.model, problem.model.task
        if model.size > 1 or model.is_curved or not TaskInfo(task).has_noise:
            raise Unsuited("it needs one coordinate with noise")
        self._wraps = model.periods is not None
        box = np.array(getattr(task.space, "bounds", None)).T if self._wraps else box
        probes = model.batch(np.linspace(box[0], box[1], 256))
        widths = np.asarray(dynamics.noise_widths(task, jnp.asarray(probes)))
        count = np.ptp(box) * resolution / widths.min() + 16
        self._reach = np.nan_to_num(_REACH * widths.max() * count / np.ptp(box), nan=np.inf)
        self.size = task.n_steps * count * (2 * self._reach + 1)
        if not self.size <= _MOST_TERMS:
            raise Unsuited("a grid that resolves its noise would be too large")
        grid = Grid.in_box(box, np.array([int(count)]), np.array([self._wraps]))
        costs = CellCosts(model, grid)
        tables = _Tables(
            grid.points().reshape(1, 1, -1),
            even_starts(problem, _STARTS if callable(task.start) else 1).reshape(1, 1, -1),
            grid.spacing[0],
            np.array([costs.running(k) for k in range(task.n_steps)]),
            costs.terminal,
            costs.stop_cost,
            costs.stop_share,
        )
        with jax.enable_x64():  # Descent needs differences between costs to many digits.
            self._arguments = [flatten(each, keeps_precision=True) for each in (task, tables)]

    def cost(self, plan: np.ndarray) -> float:
        """Return the plan's mean cost."""
        return float(np.nan_to_num(self._call(_cost, plan), nan=np.inf, posinf=np.inf))

    def __call__(self, plan: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the plan's mean cost and its gradient."""
        cost, slope = self._call(_with_slope, plan)
        return float(cost), slope

    def _call(self, function: Any, plan: np.ndarray) -> Any:
        with jax.enable_x64():
            reach = math.ceil(self._reach)
            return jax.device_get(
                function(*self._arguments, plan.astype(float), reach, self._wraps)
            )


def _mean_cost(task: Task, tables: _Tables, plan: Array, reach: int, wraps: bool) -> Array:
    """Step the cost-to-go back from the horizon, and average it over the starts."""
    points, actuator = tables.points, TaskInfo(task).potential_control
    count, offsets = points.shape[-1], jnp.arange(-reach, reach + 1)[:, None]

    def cost_from(x: Batch, k: Array, arriving: Values) -> Values:
        """Return the cost-to-go from x at step k, but for the step's running cost."""
        t, row = dynamics.time_of(task, k), relaxation.inside(task, plan[k][:, None])
        velocity, cost = relaxation.effect(task, t, x, dynamics.drift(task, t, x), row)
        cost -= task.dt * fields.values(task.running_cost, x, t)
        if actuator:  # The grid must average both energies of the work, or they would not cancel.
            cost = actuator._energies(x, row)
            cost -= jnp.where(k == 0, fields.values(actuator._initial_energy, x), 0)
            arriving -= actuator._energies(points, row)
        place = (relaxation.landing(task, x, velocity)[0, 0] - points[0, 0, 0]) / tables.spacing
        place = place if wraps else jnp.clip(place, 0, count - 1)
        cells = jnp.rint(place).astype(int) + offsets
        width = dynamics.noise_widths(task, x)[0, 0] / tables.spacing
        weights = jnp.exp(-(((cells - place) / width) ** 2) / 2)
        later = arriving.at[cells % count if wraps else cells.clip(0, count - 1)]
        return cost + jnp.sum(weights * later.get(mode="promise_in_bounds"), 0) / weights.sum(0)

    def step_back(arriving: Values, k: Array) -> tuple[Values, None]:
        continuing = tables.running[k] + cost_from(points, k, arriving)
        return tables.stop_cost + (1 - tables.stop_share) * continuing, None

    later_steps = jnp.arange(1, task.n_steps, dtype=jnp.int32)
    arriving, _ = jax.lax.scan(step_back, tables.terminal, later_steps, reverse=True)
    running = task.dt * fields.values(task.running_cost, tables.starts, 0.0)
    return jnp.mean(running + cost_from(tables.starts, jnp.int32(0), arriving))


_cost = kernel("reach", "wraps")(_mean_cost)


@kernel("reach", "wraps")
def _with_slope(task: Task, tables: _Tables, plan: Array, reach: int, wraps: bool) -> Any:
    return jax.value_and_grad(_mean_cost, 2)(task, tables, plan, reach, wraps)
