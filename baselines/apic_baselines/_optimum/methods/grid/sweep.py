"""The backward recursion for the cost-to-go on a grid.

J[k] is the cost-to-go at the start of step k. G[k] is the cost-to-go after that step's drift, and
before its kick (the displacement by control and noise). `sweep` computes the path integral F:

    G[k](y) = −(1/β)·log E[exp(−β·J[k+1](y + √(2·D·μ·dt)·ξ))]
    J[k](x) = q(x)·dt + G[k](advance(x, no kick)),    J[n] = Ψ,  F = J[0]

In the stopping region, Ψ takes the place of J[k+1]. F is only a lower bound, because the optimal
paths of the path integral have narrower noise, and a policy cannot narrow its noise.
`policy_sweep` computes the least expected cost of a policy, with Bellman's equation for G:

    G[k](y) = min over u of γ/2·|u|²·dt + E[J[k+1](y + √μ·u·dt + √(2·D·μ·dt)·ξ)]

The expectation is taken along one axis at a time, over quadrature nodes whose spacing adapts to the
noise. The grid therefore needs to resolve only the landscape, however weak the noise is. All
lengths in this module are in grid cells.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_baselines._optimum.methods.grid.interpolation import (
    curvature_coefficient,
    interpolate,
    limited_curvatures,
    pad_periodic,
)
from apic_gym import Task
from apic_gym._interface import dynamics, fields, kernel

HUGE = 1e25  # Stands for a cost that is not finite, and leaves room for sums in single precision.


class Axes(NamedTuple):
    """For each axis, whether it is periodic, and whether control and noise act along it."""

    wraps: tuple[bool, ...]
    driven: tuple[bool, ...]


class Quadrature(NamedTuple):
    """Evenly spaced nodes for an integral over a displacement, centred on zero.

    Both arrays have shape (2, d). Row 0 is for the last time step, and row 1 for all others.

    Attributes:
        spacing: the distance between nodes along each axis, in cells.
        reach: the number of nodes on each side of zero.
    """

    spacing: Any
    reach: Any


class StepTables(NamedTuple):
    """The running cost and the drift of one time step, at every grid point.

    Attributes:
        running: the running cost times dt.
        landing: the fractional grid indices to which the drift takes each point, (d, …).
    """

    running: Any
    landing: Any

    def at(self, k: Array) -> "StepTables":
        """Return these same tables, which serve every step of a time-independent task."""
        return self


class TimeDependentSteps(NamedTuple):
    """The data from which the `StepTables` of a time-dependent task are computed at each step.

    Attributes:
        positions: the grid's points, as a batch whose leading axes have the task's shape.
        spacing: the grid spacing on each axis, in the task's units.
        running_offsets: the value to subtract from the running cost q at each step, (n,).
    """

    task: Task
    positions: Any
    spacing: Any
    running_offsets: Any

    def at(self, k: Array) -> StepTables:
        """Return the tables of step k. Where the drift or q is not finite, q becomes `HUGE`."""
        task, shape = self.task, self.positions.shape[2:]
        x, t = self.positions.reshape(*task.shape, -1), dynamics.time_of(task, k)
        cells = (
            dynamics.displacement(task, t, x, 0.0).reshape(len(shape), -1) / self.spacing[:, None]
        )
        running = fields.values(task.running_cost, x, t) - self.running_offsets[k]
        is_finite = jnp.isfinite(cells).all(0) & (running < HUGE)
        landing = jnp.indices(shape) + jnp.where(is_finite, cells, 0).reshape(-1, *shape)
        return StepTables(task.dt * jnp.where(is_finite, running, HUGE).reshape(shape), landing)


class GridTask(NamedTuple):
    """A task discretised on a grid of d axes. An offset has been subtracted from each cost.

    q is the running cost, Ψ the terminal cost and F the optimal cost.

    Attributes:
        terminal: Ψ at each point.
        steps: the running cost and the drift of each step.
        stop_fractions: the fraction of each cell that lies in the stopping region, or None.
        later_offsets: for each step, the sum of the offsets of q·dt in all later steps, (n,). A
            path that stops skips those steps, so the sum is subtracted from its terminal cost.
        move_cost: the control cost of moving by one cell of width h in one step, γ·h²/(2·μ·dt),
            for each axis.
        kicks: the quadrature nodes for a step's kick, its displacement by control and noise.
        beta: the inverse temperature β.
        open_sides: flags for the low and the high side of each axis, (d, 2). A path that leaves by
            an open side pays only the minimum costs outside, and may re-enter at any time and
            anywhere on the boundary. Opening a side can therefore only lower F.
        exit_penalty: the cost of leaving by a closed side. It exceeds the cost of any path that
            contributes to F.
        terminal_outside: the minimum of Ψ outside the box.
        running_outside: the minimum of q·dt outside the box at each step, (n,).
    """

    terminal: Any
    steps: StepTables | TimeDependentSteps
    stop_fractions: Any
    later_offsets: Any
    move_cost: Any
    kicks: Quadrature
    beta: Any
    open_sides: Any
    exit_penalty: Any
    terminal_outside: Any
    running_outside: Any


ShiftedCost = Callable[[Array], Array]
"""A function from a shift in cells to the cost at that distance from each point, along one axis."""


@kernel("axes", "n_steps", "stride", style="threaded")
def sweep(grid: GridTask, axes: Axes, n_steps: int, stride: int) -> tuple[Array, Array]:
    """Compute the path integral F on the grid, by the recursion in the module's docstring.

    Returns the cost-to-go at step 0, which is F at each grid point, and a stack of tables for the
    steps 0, stride, 2·stride and so on. Each table is the cost-to-go after that step's drift and
    before its control and noise. The stack is empty if `stride` is 0.
    """

    def apply_stop(stopped: Array, continuing: Array) -> Array:
        return _mix_path_weights(grid.stop_fractions, stopped, continuing, grid.beta)

    def apply_kick(cost: Array, outside: Array, row: Array) -> Array:
        for axis in _driven_axes(axes):
            shifted = _shifted_cost(grid, cost, outside, axis, axes.wraps[axis])
            cost = _soft_minimum_over_kicks(grid, shifted, cost, axis, row)
        return cost

    return _recurse_backward(grid, axes, n_steps, stride, apply_stop, apply_kick)


@kernel("axes", "n_steps", "stride", style="threaded")
def policy_sweep(
    grid: GridTask, noise: Quadrature, cap: Array, axes: Axes, n_steps: int, stride: int
) -> Array:
    """Run Bellman's recursion for the best policy, and return a table for every `stride`th step.

    Each table is the cost-to-go after that step's drift and before its control and noise. `noise`
    holds the nodes of the expectation over the noise. Costs are clipped at `cap`, since the noise
    can reach an infinite cost from anywhere.
    """

    def apply_stop(stopped: Array, continuing: Array) -> Array:
        stopped, continuing = jnp.minimum(stopped, cap), jnp.minimum(continuing, cap)
        return grid.stop_fractions * stopped + (1 - grid.stop_fractions) * continuing

    def apply_kick(cost: Array, outside: Array, row: Array) -> Array:
        cost = jnp.minimum(cost, cap)
        for axis in _driven_axes(axes):
            shifted = _shifted_cost(grid, cost, outside, axis, axes.wraps[axis])
            cost = _mean_over_noise(grid, noise, shifted, cost, axis, row)
        for axis in _driven_axes(axes):
            shifted = _shifted_cost(grid, cost, outside, axis, axes.wraps[axis])
            cost = _minimum_over_controls(grid, shifted, cost, axis, row, axes.wraps)
        return cost

    return _recurse_backward(grid, axes, n_steps, stride, apply_stop, apply_kick)[1]


def _recurse_backward(
    grid: GridTask,
    axes: Axes,
    n_steps: int,
    stride: int,
    apply_stop: Callable[[Array, Array], Array],
    apply_kick: Callable[[Array, Array, Array], Array],
) -> tuple[Array, Array]:
    """Step the cost-to-go back from the horizon, and return J[0] and every `stride`th G[k].

    J[k] is the cost-to-go at the start of step k. G[k] is that after the step's drift, and before
    its kick (the displacement by control and noise). With a `stride` of 0, no G[k] is kept.

    Args:
        apply_stop: combines the cost of stopping and the cost of continuing, in each cell.
        apply_kick: computes G[k] from J[k+1]. It also takes a lower bound on the cost-to-go
            outside the box, and the row of the `Quadrature` to use.
    """
    points = len(grid.terminal)
    bounded_axes = [axis for axis, wraps in enumerate(axes.wraps) if not wraps]

    def step(carry: tuple[Array, Array, Array], k: Array) -> tuple[Any, None]:
        cost, outside, tables = carry
        if grid.stop_fractions is not None:
            cost = apply_stop(grid.terminal - grid.later_offsets[k], cost)
            outside = jnp.minimum(outside, grid.terminal_outside - grid.later_offsets[k])
        for axis in bounded_axes:  # A path outside may re-enter at the cheapest boundary point.
            outside = jnp.minimum(outside, jnp.take(cost, jnp.array([0, points - 1]), axis).min())
        cost = apply_kick(cost, outside, (k < n_steps - 1).astype(jnp.int32))
        running, landing = grid.steps.at(k)
        after_drift = interpolate(cost, landing, axes.wraps)
        if bounded_axes:  # The drift may carry a point out of the box.
            sides = [(landing[a] < 0, landing[a] > points - 1) for a in bounded_axes]
            leaves = jnp.stack([jnp.stack(pair) for pair in sides])
            is_open = grid.open_sides[jnp.array(bounded_axes)].reshape(-1, 2, *[1] * cost.ndim)
            penalty = jnp.where(leaves.any((0, 1)), grid.exit_penalty, 0)
            after_drift = jnp.where((leaves & is_open).any((0, 1)), outside, after_drift + penalty)
        tables = tables.at[k // stride].set(cost) if stride else tables
        return (running + after_drift, outside + grid.running_outside[k], tables), None

    n_tables = -(-n_steps // stride) if stride else 0
    tables = jnp.zeros((n_tables, *grid.terminal.shape), jnp.float32)
    at_horizon = grid.terminal, grid.terminal_outside, tables
    (cost, _, tables), _ = jax.lax.scan(step, at_horizon, jnp.arange(n_steps), reverse=True)
    return cost, tables


def _driven_axes(axes: Axes) -> list[int]:
    return [axis for axis, is_driven in enumerate(axes.driven) if is_driven]


def _mix_path_weights(fraction: Array, stopped: Array, continuing: Array, beta: Array) -> Array:
    """Return the cost-to-go of cells of which `fraction` lies in the stopping region.

    The path integral is linear in the weight exp(−β·cost), so the costs are averaged as weights.
    """
    least = jnp.minimum(stopped, continuing)
    weight = fraction * jnp.exp(beta * (least - stopped))
    weight += (1 - fraction) * jnp.exp(beta * (least - continuing))
    is_unmixed = [fraction == 0, fraction == 1]
    return jnp.select(is_unmixed, [continuing, stopped], least - jnp.log(weight) / beta)


def _shifted_cost(
    grid: GridTask, cost: Array, outside: Array, axis: int, wraps: bool
) -> ShiftedCost:
    """Return a function that shifts the whole table `cost` along `axis`, by cubic interpolation.

    Beyond a side of the box that `grid.open_sides` flags, the cost is `outside`. Beyond any other
    side, it is the cost at the edge plus the exit penalty. If `wraps`, the axis is periodic.
    """
    points = cost.shape[axis]
    margin = points + 2

    def window(table: Array, first: Any, count: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(table, first, count, axis)

    def padding(is_open: Array, edge: int) -> Array:
        beyond = jnp.where(is_open, outside, window(cost, edge, 1) + grid.exit_penalty)
        return jnp.repeat(beyond, margin, axis)

    low, high = map(padding, grid.open_sides[axis], (0, points - 1))
    padded = pad_periodic(cost, axis, margin) if wraps else jnp.concatenate([low, cost, high], axis)
    curvatures = limited_curvatures(padded, axis)

    def shifted(shift: Array) -> Array:
        cells = jnp.floor(shift).astype(jnp.int32)
        first = margin + (cells % points if wraps else jnp.clip(cells, -points, points))
        fraction, total = shift - cells, jnp.zeros_like(cost)
        for start, weight in ((first, 1 - fraction), (first + 1, fraction)):
            value = window(padded, start, points)
            correction = curvature_coefficient(weight) * window(curvatures, start, points)
            total += weight * (value - correction)
        return total

    return shifted


def _soft_minimum_over_kicks(
    grid: GridTask, shifted: ShiftedCost, cost: Array, axis: int, row: Array
) -> Array:
    """Return −(1/β)·log E[exp(−β·cost)] at each point, over the noise along `axis`.

    The density of a shift is proportional to exp(−β·its control cost), so this is a soft minimum of
    control cost plus cost-to-go. The weights are summed relative to the running minimum, so that
    they cannot underflow. `shifted` gives the table `cost` at a shift along the axis. `row` selects
    the quadrature nodes: 0 for the last time step, and 1 for the others.
    """

    def add_node(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        least, weight, norm = carry
        shift = j * grid.kicks.spacing[row, axis]
        work = grid.move_cost[axis] * shift**2
        value = work + shifted(shift)
        ratio = jnp.exp(-grid.beta * jnp.abs(value - least))
        weight = jnp.where(value < least, weight * ratio + 1, weight + ratio)
        return jnp.minimum(value, least), weight, norm + jnp.exp(-grid.beta * work)

    reach = grid.kicks.reach[row, axis]
    initial = jnp.full_like(cost, jnp.inf), jnp.zeros_like(cost), jnp.zeros((), cost.dtype)
    least, weight, norm = jax.lax.fori_loop(-reach, reach + 1, add_node, initial)
    return least - jnp.log(weight / norm) / grid.beta


def _mean_over_noise(
    grid: GridTask, noise: Quadrature, shifted: ShiftedCost, cost: Array, axis: int, row: Array
) -> Array:
    """Return the expected cost at each point, after one step's Gaussian noise along `axis`.

    `shifted` gives the table `cost` at a shift along the axis. `row` selects the nodes in `noise`:
    0 for the last time step, and 1 for the others.
    """

    def add_node(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, norm = carry
        shift = j * noise.spacing[row, axis]
        density = jnp.exp(-grid.beta * grid.move_cost[axis] * shift**2)
        return total + density * shifted(shift), norm + density

    reach = noise.reach[row, axis]
    initial = jnp.zeros_like(cost), jnp.zeros((), cost.dtype)
    total, norm = jax.lax.fori_loop(-reach, reach + 1, add_node, initial)
    return total / norm


def _minimum_over_controls(
    grid: GridTask,
    shifted: ShiftedCost,
    cost: Array,
    axis: int,
    row: Array,
    wraps: tuple[bool, ...],
) -> Array:
    """Return the minimum of control cost plus cost-to-go at each point, over moves along `axis`.

    The search tries every quadrature node, and then refines the best one by fitting a parabola.
    `shifted` gives the table `cost` at a shift along the axis. `row` selects the nodes: 0 for the
    last time step, and 1 for the others.
    """
    spacing, move_cost = grid.kicks.spacing[row, axis], grid.move_cost[axis]

    def try_node(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        least, best = carry
        value = move_cost * (j * spacing) ** 2 + shifted(j * spacing)
        return jnp.minimum(value, least), jnp.where(value < least, j * spacing, best)

    def value_at(shifts: Array) -> Array:
        indices = jnp.indices(cost.shape, cost.dtype).at[axis].add(shifts)
        return move_cost * shifts**2 + interpolate(cost, indices, wraps)

    reach = grid.kicks.reach[row, axis]
    initial = jnp.full_like(cost, jnp.inf), jnp.zeros_like(cost)
    least, best = jax.lax.fori_loop(-reach, reach + 1, try_node, initial)
    # Try the vertex of the parabola through the best node and its two neighbours.
    before, after = value_at(best - spacing), value_at(best + spacing)
    vertex = jnp.clip(jnp.nan_to_num((before - after) / (2 * (before + after - 2 * least))), -1, 1)
    return jnp.minimum(least, value_at(best + spacing * vertex))
