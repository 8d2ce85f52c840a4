"""`bridge`: choosing a grid, fitting the terminal cost on it, and returning that as a task."""

import math
from typing import Any

import numpy as np

from apic_baselines._optimum.bridge import sinkhorn
from apic_baselines._optimum.bridge.chain import SPLINE_VARIANCE, Chain, deposit
from apic_baselines._optimum.bridge.target import Target, read_target
from apic_baselines._optimum.even_starts import even_starts
from apic_baselines._optimum.exact import programme
from apic_baselines._optimum.exact.grid import Grid
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.problem import (
    CONSTANT_MOBILITY,
    MATCHED,
    NO_STOP,
    NOISE,
    Need,
    Problem,
    check_needs,
)
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import MeasuredLandscape, Part, Task, load_task
from apic_gym._interface import Progress, TaskSource, format_number, periodic

_NEEDS = (
    Need("at most three coordinates", lambda problem: problem.model.size <= 3),
    Need("feedback", lambda problem: problem.model.task.feedback),
    Need("control on every coordinate", lambda problem: bool(problem.model.driven.all())),
    MATCHED,
    NOISE,
    NO_STOP,
    CONSTANT_MOBILITY,
)
# For each number of coordinates, the fewest and the most points on an axis. With the most, an
# iteration takes up to a second.
_POINTS = {1: (256, 4096), 2: (64, 176), 3: (24, 44)}
_POINTS_PER_WIDTH = 2  # The grid aims at so many points in the width of one step's noise.
_STARTS = 2**14
_MARGIN = 2.5  # In standard deviations of a free bridge at half the horizon, which is √(D·T/2).
_EDGE_SHARE = 1e-3  # The grid is widened if more than this share of the paths meets its edge.
_MOST_GRIDS = 3
# Where the target has no density, it is given this share of its peak, so that Ψ stays finite.
_FLOOR = sinkhorn.SUPPORT / 2
_WORST_ERROR = 0.01  # The total variation beyond which the target counts as not reached.


@one_blas_thread()
def bridge(task: TaskSource, final: Any, *, progress: bool | None = None) -> Task:
    """Return the task with a terminal cost Ψ that makes optimal paths end distributed as `final`.

    This is Schrödinger's bridge: the cheapest feedback control that carries the task's start to
    `final`. It tends to optimal transport as D falls. Ψ replaces the task's own terminal cost, and
    has a mean of 0 under `final`, so the new task's optimum is the cost of the transport itself.

    The task may have any potential, flow and running cost, in up to three coordinates. It needs the
    actuator `Force` on all of them, a constant mobility, and no stop or ambient noise. As with the
    bound F, the best policy in the env reaches `final` to within O(dt), if it is not clipped.

    Args:
        task: a task, a preset or a task file.
        final: a start distribution, such as `GaussianStart`, or a JAX function from positions
            (N, d) to a density, which need not be normalised.
        progress: whether to show progress. By default it is shown only on a terminal.
    """
    task = load_task(task)
    with Progress("the bridge", progress, often_brief=True) as bar:
        problem = Problem(Model(task), np.random.default_rng(0), bar.note)
        try:
            check_needs(problem, _NEEDS)
        except Unsuited as reason:
            raise Unsuited(f"this task has no bridge, since {reason}") from None
        target = read_target(task, final)
        _check_reachable(problem.model, target)
        grid, costs = _terminal_costs(problem, target)
    heights = costs.reshape(grid.counts)
    for axis in np.flatnonzero(grid.wraps):  # A periodic grid lists its first point again.
        heights = np.concatenate([heights, heights.take([0], axis)], axis)
    landscape = MeasuredLandscape(heights.T, grid.box.T, grid.wraps.tolist())
    return task.replace(terminal_cost=landscape if task.shape[0] == 1 else _Jointly(landscape))


class _Jointly(Part):
    """A landscape over the coordinates of all particles together."""

    landscape: MeasuredLandscape

    def __call__(self, x: Any) -> Any:
        return self.landscape(x.reshape(1, -1))


def _step_noise(model: Model) -> np.ndarray:
    return np.sqrt(2 * model.task.diffusion * model.task.dt) * model.kick_scales


def _check_reachable(model: Model, target: Target) -> None:
    """Raise ValueError if the target is narrower than the last step's noise, in any direction."""
    offsets = periodic.minimum_image(target.samples - target.samples[0], model.periods)
    covariance = np.atleast_2d(np.cov((offsets / _step_noise(model)).T))
    ratio = math.sqrt(max(np.linalg.eigvalsh(covariance).min(), 0))
    if ratio < 1:
        raise ValueError(
            f"final cannot be reached, since it is only {format_number(ratio, 2)} times as wide as "
            "the noise of the last step: widen it, or lower dt or the diffusion"
        )


def _terminal_costs(problem: Problem, target: Target) -> tuple[Grid, np.ndarray]:
    """Return a grid that holds the bridge, and Ψ at its points."""
    model, task = problem.model, problem.model.task
    starts = even_starts(problem, _STARTS if callable(task.start) else 1)
    margin = _MARGIN * np.sqrt(task.diffusion * task.horizon / 2) * model.kick_scales
    box = programme.bounds(starts, target.samples)
    for _ in range(_MOST_GRIDS):
        box = box + np.array([[-1], [1]]) * np.maximum(margin, np.ptp(box, axis=0) / 20)
        grid, groups = _grid_and_groups(model, box)
        costs, halfway = _fit_on(problem, grid, groups, starts, target)
        if _edge_share(grid, halfway) <= _EDGE_SHARE:
            break
        margin = np.maximum(margin, np.ptp(box, axis=0) / 4)
    return grid, costs


def _fit_on(
    problem: Problem, grid: Grid, groups: list[int], starts: np.ndarray, target: Target
) -> tuple[np.ndarray, np.ndarray]:
    """Return Ψ at the grid's points, and the density of the bridge at half the horizon."""
    model, guess = problem.model, _flat_guess(problem.model, grid, starts, target)
    # Weak noise or high barriers give weights beyond the range of a double, which is the faster.
    for dtype in np.float64, np.longdouble:
        chain, wanted = (
            Chain(model, grid, starts, groups, dtype),
            _probabilities(grid, target, dtype),
        )
        found = sinkhorn.fit(chain, wanted.reshape(grid.counts), guess, problem.report)
        if found.error <= _WORST_ERROR:
            factor = np.exp((found.log_factor - found.log_factor.max()).astype(dtype))
            costs = -found.log_factor / model.task.beta
            return costs - wanted.astype(float) @ costs, chain.halfway(found.start_weights, factor)
    raise ValueError(
        "final cannot be reached, since too few paths get there: raise the diffusion or the "
        "horizon, or move final nearer to the start and away from walls"
    )


def _grid_and_groups(model: Model, box: np.ndarray) -> tuple[Grid, list[int]]:
    """Return a grid that covers `box`, and the number of steps in each of the chain's moves."""
    task, wraps = model.task, np.zeros(model.size, bool)
    if model.periods is not None:
        wraps, pairs = model.periods > 0, getattr(task.space, "bounds", []) * task.shape[0]
        box = np.where(wraps, np.array([pair or [0, 0] for pair in pairs]).T, box)
    wanted = _POINTS_PER_WIDTH * np.ptp(box, axis=0) / _step_noise(model)
    grid = Grid.in_box(box, np.clip(wanted, *_POINTS[model.size]).astype(int), wraps)
    # A move's noise must cover a deposit's variance, with as much again for the last move's.
    needed = 3 * SPLINE_VARIANCE * (grid.spacing / _step_noise(model)).max() ** 2
    if needed > task.n_steps:
        raise ValueError(
            "the noise is too weak for a grid to resolve the bridge: raise the diffusion or the "
            "horizon, or move final nearer to the start"
        )
    moves = task.n_steps // math.ceil(needed)
    return grid, np.diff(np.linspace(0, task.n_steps, moves + 1).round().astype(int)).tolist()


def _probabilities(grid: Grid, target: Target, dtype: type) -> np.ndarray:
    """Return the target's probability at each point, which is positive everywhere."""
    if target.log_density is None:
        weights: np.ndarray = np.asarray(deposit(grid, target.samples).sum(0), dtype)
        weights = weights + _FLOOR * weights.max()
    else:
        logs = target.log_density(grid.points())
        weights = np.exp((logs - logs.max()).astype(dtype))
        weights = np.where(weights > 0, weights, _FLOOR)
    return weights / weights.sum()


def _flat_guess(model: Model, grid: Grid, starts: np.ndarray, target: Target) -> np.ndarray:
    """Return the log g of a uniform force that carries the start's mean to the target's."""
    shift = (target.samples.mean(0) - starts.mean(0)) * ~grid.wraps
    return grid.points() @ (shift / _step_noise(model) ** 2) / model.task.n_steps


def _edge_share(grid: Grid, density: np.ndarray) -> float:
    inner = tuple(slice(None) if wraps else slice(2, -2) for wraps in grid.wraps)
    return float(1 - density.reshape(grid.counts)[inner].sum() / density.sum())
