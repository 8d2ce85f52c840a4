"""The grid method, for up to three coordinates: choosing a box, and refining the lattice in it."""

import dataclasses
import math

import numpy as np

from apic_baselines._optimum.guides.base import Guide, Uncontrolled, sample
from apic_baselines._optimum.guides.proposal import narrowed
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.methods.lattice import LEVELS, Lattice
from apic_baselines._optimum.methods.problem import EVEN_KICKS, GOOD_ENOUGH, NOISE, Need, Problem
from apic_baselines._optimum.methods.sampling.mixture import Mixture
from apic_baselines._optimum.methods.sampling.survey import Survey
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.methods.starts import average
from apic_baselines._optimum.result import Solution, one_percent
from apic_gym import Periodic

MOST_COORDINATES = max(LEVELS)
NEEDS = (
    NOISE,
    Need(f"at most {MOST_COORDINATES} coordinates", lambda problem: problem.model.size in LEVELS),
    EVEN_KICKS,
)

_OPERATIONS = 1e10  # The most that one sweep may take: some ten seconds.
_TABLE_ENTRIES = 2**24  # Of the guide: 64 MB.
_FEWEST_TABLES = 16
_SAMPLED_STEPS = 5e7  # Of single paths under that guide: some ten seconds.
_CONVERGED = 3  # Tolerances, so 0.3%: refining stops well within the 1% allowed.
_HOPELESS = 10  # A leak of this many percent: the box has grown all it may, and no lattice helps.
_WIDENINGS = 16  # Enough to grow a box 20 to 200 times.

_COARSE = "the finest affordable grid does not resolve the task: smooth it, or raise the diffusion"
_UNSEEN = "a well or a hill is too narrow for the finest affordable grid: widen it"
_LEAKY = "paths that matter leave every box tried: check that the cost is bounded below"


def on_grid(problem: Problem) -> Solution | None:
    """Refine until two lattices agree, and paths sampled from the task itself bear them out."""
    model, task = problem.model, problem.model.task
    coarsest, *finer = LEVELS[model.size]
    lattice, guide = _first_lattice(problem, coarsest)
    if lattice is None:
        return None
    doubts = None
    for points in finer:
        if (
            dataclasses.replace(lattice, points=points).operations
            > _OPERATIONS * problem.effort * problem.share**0.5
        ):
            break
        problem.report(f"solving on a grid of {'×'.join([str(points)] * model.size)} points")
        coarse, leak = _enclosed(lattice)
        if not leak < _HOPELESS * one_percent(task, coarse.value):
            return Solution(coarse.value, 0.0, "grid", guide, {_LEAKY: leak})
        stride = _stride(problem, points)
        lattice = dataclasses.replace(
            coarse, points=points, budget=coarse.next_budget, stride=stride
        )
        guide = lattice.guide if stride else guide
        error, has_converged = _refinement_error(problem, coarse, lattice, guide)
        doubts = {_COARSE: error, _LEAKY: leak, _UNSEEN: coarse.unseen}
        if has_converged:
            break
    if doubts is None:
        return None
    found = Solution(*average(problem, lattice.at), "grid", guide, doubts)
    is_coarse = found.doubt > GOOD_ENOUGH * one_percent(task, found.value)
    return _sampled(problem, found) if is_coarse and lattice.resolves_fields else found


def _stride(problem: Problem, points: int) -> int:
    """At every how many steps the guide's tables fit in memory, or 0 if a coarser one is better."""
    task = problem.model.task
    stride = math.ceil(task.n_steps * points**problem.model.size / (_TABLE_ENTRIES * problem.share))
    # Before a stop, the horizon matters little, and so the tables hardly change.
    is_slow = (
        task.stop is not None
        and problem.model.is_steady
        and task.n_steps >= _FEWEST_TABLES * stride
    )
    return stride if stride == 1 or is_slow else 0


def _sampled(problem: Problem, grid: Solution) -> Solution:
    """A lattice that is too coarse for F has still seen every route, so sample under its guide."""
    model = problem.model
    most = int(_SAMPLED_STEPS * problem.effort * problem.share / model.task.n_steps)
    survey = Survey(problem, [[narrowed(model, grid.guide, problem.rng)]], most)
    survey.grow()
    found = survey.solution()
    doubts = grid.doubts | found.doubts
    doubts[_COARSE] = max(abs(found.value - grid.value) - grid.doubts[_COARSE], 0)
    found = dataclasses.replace(found, method="sampling under a grid's guide", doubts=doubts)
    return found if found.error < grid.error else grid


def _refinement_error(
    problem: Problem, coarse: Lattice, fine: Lattice, guide: Guide
) -> tuple[float, bool]:
    """How far the fine lattice may be off, and whether it is fine enough."""
    # If the error shrinks only as fast as the spacing, twice the last change is still left.
    error = 2 * abs(fine.value - coarse.value)
    if coarse.unseen > fine.tolerance:  # Two lattices that both miss a well agree.
        return error, False
    if error <= max(one_percent(problem.model.task, fine.value), _CONVERGED * fine.tolerance):
        error += _contradiction(problem, fine, guide)
    return (
        error,
        error <= _CONVERGED * fine.tolerance / problem.effort**0.5 and fine.resolves_fields,
    )


def _first_lattice(problem: Problem, points: int) -> tuple[Lattice | None, Guide]:
    """A box around the paths of the better of two simple guides, and that guide."""
    model, rng = problem.model, problem.rng
    starts = model.starts(rng, 2048 if callable(model.task.start) else 1)
    guides = Uncontrolled(), regulator(model)
    trials = [sample(model, guide, np.resize(starts, (128, model.size)), rng) for guide in guides]
    best = int(np.argmin([np.median(trial.costs) for trial in trials]))
    paths, _, costs = trials[best]
    sound = np.isfinite(costs)
    if not sound.any():
        return None, guides[best]
    seen = np.concatenate([starts, paths[sound].reshape(-1, model.size)])
    extent = np.ptp(seen, axis=0)
    margin = 0.1 * (extent + (extent.max() or 1.0))  # Even an axis along which nothing moves.
    box = np.stack([seen.min(0) - margin, seen.max(0) + margin])
    if isinstance(space := model.task.space, Periodic) and model.periods is not None:
        lows = [pair[0] if pair else 0 for pair in space.bounds] * model.task.shape[0]
        box = np.where(model.periods > 0, [lows, lows + model.periods], box)
    lattice = Lattice(model, box, points, starts, 0.0)
    budget = max(costs[sound].max() - lattice.floor, 0) + 1 / model.task.beta
    return dataclasses.replace(lattice, budget=budget), guides[best]


def _enclosed(lattice: Lattice) -> tuple[Lattice, float]:
    """Push out the box's sides until no path that matters reaches one. Returns the leak too."""
    size = lattice.model.size
    has_ends = ~np.array(lattice.axes.wraps)
    sides = np.eye(2 * size, dtype=bool).reshape(-1, size, 2) & has_ends[:, None]
    leak = lattice.leak(sides.max(0))
    for _ in range(_WIDENINGS):
        if not leak > lattice.tolerance / 2:
            break
        leaks = np.reshape([lattice.leak(side) for side in sides], (-1, 2)).T
        # The leaky sides move by a fifth. The others move too, since a path may return by any.
        is_leaky = leaks >= leaks.max() / 30
        growth = np.ptp(lattice.box, axis=0) * np.where(is_leaky, 0.2, 0.1) * has_ends
        wider = dataclasses.replace(lattice, box=lattice.box + [[-1], [1]] * growth, stride=0)
        budget = lattice.next_budget + max(lattice.floor - wider.floor, 0)
        lattice = dataclasses.replace(wider, budget=budget)
        leak = lattice.leak(sides.max(0))
    return lattice, leak


def _contradiction(problem: Problem, lattice: Lattice, guide: Guide) -> float:
    """By how much paths sampled under `guide` disagree with the lattice, beyond their own error."""
    model, starts = problem.model, lattice.starts[:8]
    mixture = Mixture(model, [narrowed(model, guide, problem.rng)], [1.0])
    paths = int(max(4096 * problem.share, 512)) // len(starts)
    sampled = estimate(mixture.sample(starts, paths, problem.rng).actions, model.task.beta)
    gap = float(np.mean(sampled.values - lattice.at(starts)))
    chance = 3 * np.sqrt(np.mean(sampled.stderrs**2) / len(starts))
    # A poor sample errs upward. That excuses it only if the lattice has seen what the paths see.
    if lattice.resolves_fields:
        return float(max(abs(gap) - chance - (gap > 0) * sampled.shortfalls.mean(), 0))
    return float(abs(gap) + chance + sampled.shortfalls.mean())
