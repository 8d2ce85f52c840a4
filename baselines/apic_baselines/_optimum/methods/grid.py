"""The grid method, for up to three coordinates: choosing a box, and refining the lattice in it."""

import dataclasses
import math

import numpy as np

from apic_baselines._optimum.guides.base import Guide, Uncontrolled, actions, best_guide, sample
from apic_baselines._optimum.guides.proposal import narrowed
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.methods.lattice import LEVELS, Lattice
from apic_baselines._optimum.methods.problem import EVEN_KICKS, GOOD_ENOUGH, NOISE, Need, Problem
from apic_baselines._optimum.methods.sampling.mixture import Mixture
from apic_baselines._optimum.methods.sampling.survey import Survey
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.methods.starts import average
from apic_baselines._optimum.methods.sweep import HUGE
from apic_baselines._optimum.result import Solution, one_percent
from apic_gym import Periodic

MOST_COORDINATES = max(LEVELS)
NEEDS = (
    NOISE,
    Need(f"at most {MOST_COORDINATES} coordinates", lambda problem: problem.model.size in LEVELS),
    EVEN_KICKS,
)

_OPERATIONS = 1e10  # The most that one sweep may take: some ten seconds.
_POLICY_OPERATIONS = 1e9  # A policy averages over the noise, so a coarser lattice serves it.
_TABLE_ENTRIES = 2**24  # Of the guide: 64 MB.
_FEWEST_TABLES = 16
_SAMPLED_STEPS = 5e7  # Of single paths under that guide: some ten seconds.
_CONVERGED = 3  # Tolerances, so 0.3%: refining stops well within the 1% allowed.
_HOPELESS = 10  # With a doubt of this many percent that no lattice can remove, refining is no use.
# A guide that costs this share more than F may fall short of the best policy. Below it, the gap is
# mostly the noise that no policy can narrow, and a second sweep is not worth its time.
_POOR_GUIDE = 0.1
_TRIAL_PATHS = 1024  # Enough to meet a costly mishap that one path in a hundred has.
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
    doubts, tabulated, is_blind = None, None, False
    for points in finer:
        if (
            dataclasses.replace(lattice, points=points).operations
            > _OPERATIONS * problem.effort * problem.share**0.5
        ):
            break
        problem.report(f"solving on a grid of {'×'.join([str(points)] * model.size)} points")
        coarse, leak = _enclosed(lattice)
        if coarse.value > HUGE * task.dt / 2:  # It holds no path of finite cost.
            return None
        if not leak < _HOPELESS * one_percent(task, coarse.value):
            return Solution(coarse.value, 0.0, "grid", guide, {_LEAKY: leak})
        stride = _stride(problem, points)
        lattice = dataclasses.replace(
            coarse, points=points, budget=coarse.next_budget, stride=stride
        )
        if stride:
            guide = lattice.guide
            if tabulated is None or lattice.operations < _POLICY_OPERATIONS:
                tabulated = lattice
        error, has_converged = _refinement_error(problem, coarse, lattice, guide)
        doubts = {_COARSE: error, _LEAKY: leak, _UNSEEN: coarse.unseen(coarse.points)}
        is_blind = coarse.unseen(finer[-2]) > _HOPELESS * one_percent(task, lattice.value)
        if has_converged or is_blind:
            break
    if doubts is None:
        return None
    found = Solution(*average(problem, lattice.at), "grid", guide, doubts)
    is_coarse = found.doubt > GOOD_ENOUGH * one_percent(task, found.value)
    if is_coarse and lattice.resolves_fields and not is_blind:
        found = _sampled(problem, found)
    return found if tabulated is None else _with_best_policy(problem, found, tabulated)


def _with_best_policy(problem: Problem, found: Solution, lattice: Lattice) -> Solution:
    """Replace a poor guide by the policy from dynamic programming, if that costs less.

    The optimal paths skirt a cliff in the cost by narrowing their noise. A policy that follows
    their mean control keeps all its noise, and so it often falls off.
    """
    model, rng = problem.model, problem.rng
    starts = np.resize(lattice.starts, (_TRIAL_PATHS, model.size))
    excess = np.mean(actions(model, found.guide, starts, rng) - lattice.at(starts))
    if excess <= _POOR_GUIDE * (lattice.value - lattice.floor + 1 / model.task.beta):
        return found
    problem.report("solving for the best policy")
    guides = found.guide, lattice.policy
    return dataclasses.replace(found, guide=best_guide(model, guides, rng, batches=16))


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
    if coarse.unseen(coarse.points) > fine.tolerance:  # Two lattices that miss a well agree.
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
    is_finite = np.isfinite(costs)
    seen = np.concatenate([starts, paths[is_finite].reshape(-1, model.size)])
    if not is_finite.any():
        if not len(allowed := _allowed_ends(problem, paths)):
            return None, guides[best]
        seen = np.concatenate([seen, allowed])
    extent = np.ptp(seen, axis=0)
    margin = 0.1 * (extent + (extent.max() or model.length))  # Even where nothing moves.
    box = np.stack([seen.min(0) - margin, seen.max(0) + margin])
    if isinstance(space := model.task.space, Periodic) and model.periods is not None:
        lows = [pair[0] if pair else 0 for pair in space.bounds] * model.task.shape[0]
        box = np.where(model.periods > 0, [lows, lows + model.periods], box)
    lattice = Lattice(model, box, points, starts, 0.0)
    budget = np.max(costs[is_finite] - lattice.floor, initial=0) + 1 / model.task.beta
    if not is_finite.all():  # Those costs bound nothing, so allow for crossing the box and back.
        across = 2 * np.ptp(box, axis=0) / model.pricing_scales
        budget += model.task.control_weight * across @ across / (2 * model.task.horizon)
    return dataclasses.replace(lattice, budget=budget), guides[best]


def _allowed_ends(problem: Problem, paths: np.ndarray) -> np.ndarray:
    """The points of paths whose cost is infinite, and the nearest points where Ψ is finite."""
    if not np.isfinite(paths).all():
        return np.zeros((0, problem.model.size))
    x = problem.probes.all
    x = x[np.isfinite(problem.model.fields(x).terminal)]
    nearest = x[np.argsort(np.linalg.norm(x - paths[0, 0], axis=1))[:8]]
    return np.concatenate([nearest, *paths]) if len(nearest) else nearest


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
