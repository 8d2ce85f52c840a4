"""Dynamic programming in up to three coordinates: choosing the grids, and stating the error."""

import math
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.averaging import Mean, mean_of
from apic_baselines._optimum.exact.grid import GHOSTS, Grid
from apic_baselines._optimum.exact.sweep import CAPACITY, Sweep
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import one_percent
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Periodic
from apic_gym._interface import TaskInfo

MOST_COORDINATES = max(CAPACITY)
EPISODES = 4096  # They find the box that the optimal paths need, and check the tables.
_FURTHER_SETS = 7  # Of so many episodes, if their noise dominates the error of the finest grid.

# For each number of axes: the points on each axis of the first grid, the factor between successive
# grids, and the most entries in the tables of all steps. Those take up to half a minute to compute.
_FIRST_POINTS = {1: 256, 2: 56, 3: 22}
_REFINEMENT = {1: 2.0, 2: 1.5, 3: 1.4}
_MOST_ENTRIES = {1: 2**26, 2: 2**26, 3: 2**25.5}
_WORK_SLOWDOWN = 8  # Averaging the work over a step's noise makes an entry so much slower.
_FEWEST_POINTS = 12  # On an axis. Fewer would leave no room for the interpolation's stencil.
_TARGET_PERCENT = 0.1  # Refining stops at this error, which is half of the error that is promised.
_MARGIN = 0.15  # The box exceeds the paths by this share of their extent, on each side.
_FARTHEST = 1.5  # A box grows by at most this many times its longest side at once, on each side.
_MOST_WIDENINGS = 4  # Each lets the box grow by half or more.
# No cost-to-go counts as more than this many typical costs. A singular point then does no harm,
# and a mishap as rare as one in ten thousand is still priced in full.
_CEILING = 1e5


class Refined(NamedTuple):
    """The finest sweep, and the optimal cost from the start according to it.

    Attributes:
        correction: what to add to the sweep's own values. It is not 0 if the measured cost of the
            sweep's policy is the more precise estimate.
        error: how far the corrected mean cost may be off.
        excess: the measured cost of the sweep's policy, minus the corrected mean cost.
    """

    sweep: Sweep
    correction: float
    error: float
    excess: Mean


class _Level(NamedTuple):
    """The optimal cost as one grid's tables predict it, and as their policy attains it."""

    predicted: float
    attained: float


def refine(problem: Problem, starts: np.ndarray, paths: np.ndarray, box: np.ndarray) -> Refined:
    """Solve the task on ever finer grids, until two agree and episodes confirm them.

    Every grid covers the positions `paths`, (P, N·d), which are thought to hold the optimal paths,
    and also the paths of the previous grid's policy. The first grid covers `box`, (2, N·d). Raises
    `Unsuited` if the task has too many steps for two grids.
    """
    model = problem.model
    origins = States(np.zeros(EPISODES, int), np.resize(starts, (EPISODES, model.size)))
    seed, most = problem.rng.integers(2**32), most_points(problem)
    counts, previous, widenings = first_counts(problem), None, 0
    while True:
        sweep = sweep_box(problem, box, counts)
        episodes = sweep.play(origins, np.random.default_rng(seed))
        box = bounds(paths, np.clip(episodes.box, *_enlarged(sweep.scheme.grid.box)))
        has_escaped = not _holds(sweep.scheme.grid, episodes.box)
        if has_escaped and widenings < _MOST_WIDENINGS:
            widenings += 1
            continue
        excess = mean_of(episodes.costs - episodes.predicted)
        predicted = float(episodes.predicted.mean())
        level = _Level(predicted, predicted + excess.value)
        growth = min(_REFINEMENT[model.size], (most / counts.prod()) ** (1 / model.size))
        if previous:
            correction, error = _estimate(previous, level, excess)
            tolerance = _TARGET_PERCENT * problem.tolerance(predicted)
            # A grid that is hardly finer would agree with this one, however wrong both are.
            if error <= tolerance or growth < 1.25:
                if error > tolerance and 6 * excess.stderr > tolerance:
                    more = [sweep.play(origins, problem.rng) for _ in range(_FURTHER_SETS)]
                    excess = mean_of(np.hstack([e.costs - e.predicted for e in (episodes, *more)]))
                    correction, error = _estimate(previous, level, excess)
                excess = excess._replace(value=excess.value - correction)
                return Refined(sweep, correction, math.inf if has_escaped else error, excess)
        previous, counts = level, _finer_counts(counts, growth, episodes.roughness)
        del sweep  # Free its tables before the next ones are made.


def _estimate(coarse: _Level, fine: _Level, excess: Mean) -> tuple[float, float]:
    """Return the correction to the fine grid's prediction, and the error of the corrected value.

    There are two estimates, and the one with the smaller error is used. The prediction's error is
    its change since the coarser grid, plus any disagreement with the episodes beyond their noise.
    The policy's cost is an upper bound, whose error is of second order in that of the tables.
    `excess` is that cost minus the prediction, perhaps from more episodes than both levels share.
    """
    gap, noise = excess.value, 3 * excess.stderr
    by_tables = abs(fine.predicted - coarse.predicted) + max(abs(gap) - noise, 0)
    by_episodes = abs(fine.attained - coarse.attained) + noise + abs(gap) / 4
    if not np.isfinite(by_tables + by_episodes):
        return 0.0, math.inf
    return (0.0, by_tables) if by_tables <= by_episodes else (gap, by_episodes)


def _finer_counts(counts: np.ndarray, growth: float, roughness: np.ndarray) -> np.ndarray:
    """Multiply the points on each axis by about `growth`, and by more on the rougher axes."""
    logs = np.log(roughness + 1e-3 * roughness.max() + 1e-300) / 4  # The error falls as spacing⁴.
    shifts, most = logs - logs.mean(), math.log(growth) / 2
    shifts *= most / max(np.abs(shifts).max(), most)
    return (counts * growth * np.exp(shifts)).astype(int)


def first_counts(problem: Problem) -> np.ndarray:
    """Return the points on each axis of the first grid, which must leave room for a finer one."""
    size = problem.model.size
    count = min(_FIRST_POINTS[size], most_points(problem) ** (1 / size) / _REFINEMENT[size])
    if count < _FEWEST_POINTS:
        raise Unsuited("the tables of so many steps would take too much memory")
    return np.full(size, int(count))


def most_points(problem: Problem) -> float:
    """Return the most points that a grid may have, given the time and memory of its tables."""
    size = problem.model.size
    entries = _MOST_ENTRIES[size] * min(problem.effort, 2) * problem.share
    entries /= _WORK_SLOWDOWN if TaskInfo(problem.model.task).potential_control else 1
    room = (CAPACITY[size] ** (1 / size) - 4 * GHOSTS) ** size
    return min(entries / problem.model.task.n_steps, room / 1.5)


def bounds(*positions: np.ndarray) -> np.ndarray:
    """Return the lowest and the highest finite coordinates, (2, d), in arrays of shape (P, d)."""
    x = np.concatenate(positions, dtype=float)
    x = x[np.isfinite(x).all(1)]
    return np.stack([x.min(0), x.max(0)])


def extended(box: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Extend `box` towards the positions (P, d), but not after those of a path that diverges."""
    return bounds(box, np.clip(positions, *_enlarged(box)))


def _enlarged(box: np.ndarray) -> np.ndarray:
    return box + np.array([[-1], [1]]) * _FARTHEST * np.ptp(box, axis=0).max()


def sweep_box(
    problem: Problem, box: np.ndarray, counts: np.ndarray, margin: float = _MARGIN
) -> Sweep:
    """Compute the tables on a grid that covers `box`, (2, d), with a margin."""
    model = problem.model
    extent = np.ptp(box, axis=0)
    # An axis along which nothing moves still needs a width.
    padding = margin * (extent + (extent.max() / 5 or model.length))
    box, wraps = box + [[-1], [1]] * padding, np.zeros(model.size, bool)
    if isinstance(space := model.task.space, Periodic) and model.periods is not None:
        lows = np.array([pair[0] if pair else 0 for pair in space.bounds] * model.task.shape[0])
        # If the paths keep away from the seam, a part of the period is enough.
        wraps = (model.periods > 0) & ((box[0] < lows) | (box[1] > lows + model.periods))
        box = np.where(wraps, [lows, lows + model.periods], box)
    grid = Grid.in_box(box, counts, wraps)
    return Sweep(model, grid, _CEILING * _typical_cost(model, grid), problem.report)


def _holds(grid: Grid, box: np.ndarray) -> bool:
    """Return whether `box` keeps a cell away from the grid's edges."""
    low, high = grid.box + [[1], [-1]] * grid.spacing
    return bool(np.all(grid.wraps | ((low <= box[0]) & (box[1] <= high))))


def _typical_cost(model: Model, grid: Grid) -> float:
    """Return the size of the task's costs on the grid, without its singular points."""
    task = model.task
    x = np.random.default_rng(0).uniform(grid.box[0], grid.box[1], (1024, model.size))
    _, running, terminal = model.fields(x, model.probe_times(len(x)))
    costs = np.abs(task.horizon * running) + np.abs(terminal)
    crossing = np.sum((np.ptp(grid.box, axis=0) / model.nonzero_kick_scales) ** 2) / task.horizon
    typical = np.quantile(np.append(costs[np.isfinite(costs)], 0), 0.9)
    return float(typical + task.control_weight * crossing + one_percent(task, 0))
