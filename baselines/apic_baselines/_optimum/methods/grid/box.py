"""Choosing the grid's box, which must hold every path that contributes to F."""

import dataclasses

import numpy as np

from apic_baselines._optimum.guides.base import Guide, Uncontrolled, sample
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.methods.grid.lattice import Lattice
from apic_baselines._optimum.methods.grid.settings import GridSettings
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Periodic


def first_lattice(problem: Problem, points: int, settings: GridSettings) -> tuple[Lattice, Guide]:
    """Return a grid in a box around the paths of a simple feedback law, and that law.

    The law is the linear-quadratic regulator or no control, whichever costs less. The grid has
    `points` points on each axis. Its `budget`, a bound on the control cost of the paths that
    matter, comes from the costliest trial path.
    """
    model, rng = problem.model, problem.rng
    starts = model.starts(rng, 2048 if callable(model.task.start) else 1)
    guides = Uncontrolled(), regulator(model)
    trials = [sample(model, guide, np.resize(starts, (128, model.size)), rng) for guide in guides]
    best = int(np.argmin([np.median(trial.costs) for trial in trials]))
    paths, _, costs = trials[best]
    is_finite = np.isfinite(costs)
    visited = np.concatenate([starts, paths[is_finite].reshape(-1, model.size)])
    if not is_finite.any():
        visited = np.concatenate([visited, _points_towards_finite_cost(problem, paths)])
    extent = np.ptp(visited, axis=0)
    margin = 0.1 * (extent + (extent.max() or model.length))  # Not zero, even if nothing moves.
    box = np.stack([visited.min(0) - margin, visited.max(0) + margin])
    if isinstance(space := model.task.space, Periodic) and model.periods is not None:
        lows = [pair[0] if pair else 0 for pair in space.bounds] * model.task.shape[0]
        box = np.where(model.periods > 0, [lows, lows + model.periods], box)
    lattice = Lattice(model, box, points, settings, starts, budget=0.0)
    budget = np.max(costs[is_finite] - lattice.floor, initial=0) + 1 / model.task.beta
    if not is_finite.all():  # Infinite costs give no bound, so allow for crossing the box and back.
        across = 2 * np.ptp(box, axis=0) / model.nonzero_kick_scales
        budget += model.task.control_weight * across @ across / (2 * model.task.horizon)
    return dataclasses.replace(lattice, budget=budget), guides[best]


def _points_towards_finite_cost(problem: Problem, paths: np.ndarray) -> np.ndarray:
    """Return points for the grid's box to cover, when all trial `paths` have an infinite cost.

    They are the paths' own points, and the eight test positions nearest to the start that have a
    finite terminal cost. Raises `Unsuited` if there are none, or if a path has diverged.
    """
    if np.isfinite(paths).all():
        x = problem.probes.all
        x = x[np.isfinite(problem.model.fields(x).terminal)]
        if len(x):
            nearest = x[np.argsort(np.linalg.norm(x - paths[0, 0], axis=1))[:8]]
            return np.concatenate([nearest, *paths])
    raise Unsuited("no trial path has a finite cost, so the grid's box cannot be placed")


def enlarged(lattice: Lattice) -> tuple[Lattice, float]:
    """Widen the grid's box until paths that leave it could no longer change the optimal cost.

    Returns the grid in the new box, and its leak: the most by which such paths could still lower
    the optimal cost. The number of widenings is limited, so the leak may still be large.
    """
    size = lattice.model.size
    has_ends = ~np.array(lattice.axes.wraps)
    sides = np.eye(2 * size, dtype=bool).reshape(-1, size, 2) & has_ends[:, None]
    leak = lattice.leak(sides.max(0))
    for _ in range(lattice.settings.widenings):
        if not leak > lattice.tolerance / 2:
            break
        leaks = np.reshape([lattice.leak(side) for side in sides], (-1, 2)).T
        # The sides that leak the most move by a fifth of the width. The others move by a tenth,
        # since a path that leaves may return through any side.
        is_leaky = leaks >= leaks.max() / 30
        growth = np.ptp(lattice.box, axis=0) * np.where(is_leaky, 0.2, 0.1) * has_ends
        wider = dataclasses.replace(lattice, box=lattice.box + [[-1], [1]] * growth, stride=0)
        budget = lattice.next_budget + max(lattice.floor - wider.floor, 0)
        lattice = dataclasses.replace(wider, budget=budget)
        leak = lattice.leak(sides.max(0))
    return lattice, leak
