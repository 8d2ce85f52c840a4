"""The search for the best open-loop protocol of any task, from several starts.

Each start is first improved as a few straight pieces, under a rough estimate of its cost. The best
two are then improved step by step. λ is free in the first and the last step, so a jump at either
end needs nothing special.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from apic_baselines._optimum.averaging import Mean, mean_of
from apic_baselines._optimum.bracket.jumps import has_jumps
from apic_baselines._optimum.exact import programme
from apic_baselines._optimum.exact.base import typical_paths
from apic_baselines._optimum.exact.linear_form import LinearForm
from apic_baselines._optimum.guides.base import Guide, batch_limit
from apic_baselines._optimum.open_loop import linear
from apic_baselines._optimum.open_loop.descent import Minimum, descend, wander
from apic_baselines._optimum.open_loop.gridded import GriddedCost
from apic_baselines._optimum.open_loop.guesses import Guesses, first_guesses
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._optimum.open_loop.sampled import SampledCost
from apic_baselines._optimum.policies import PlanPolicy, Policy, paths_under
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import one_percent
from apic_baselines._optimum.time_step import time_step_warning
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym._interface import TaskInfo, checks

Cost = GriddedCost | SampledCost

_KNOTS = 24  # The corners of a rough protocol.
_REFINED = 2  # The rough protocols that are refined.
# The evaluations for each rough start and each refinement, and the gain in percent that ends them.
_ROUGH_EVALUATIONS, _ROUGH_PERCENT = 60, 0.1
_FINE_EVALUATIONS, _FINE_PERCENT = 250, 0.005
_ROUGH_CHANGES, _FINE_CHANGES = 400, 2000  # The random changes to a rough and a fine protocol.
_KEPT_REPLAYS = 2  # Of the replays in `Guesses`, so many of the cheapest become starts.
# The points of the rough, the fine and the checking grid within the width of a step's noise.
_RESOLUTIONS = 1.0, 1.5, 2.5
# The steps of one coordinate in a rough and in a fine sample, which take milliseconds to play.
_SAMPLE_STEPS = 2**17, 2**20
_MEASURED_STEPS = 2**27  # The most that the final measurement plays, in about ten seconds.
# The standard error, in percent, of a cost that is reported, and of one that only checks a grid.
_PRECISE_PERCENT, _CHECKING_PERCENT = 0.05, 0.5
_MARGIN = 0.25  # A grid exceeds the paths by this share of their extent, on each side.
_MOST_GRIDS = 3  # The search begins again on a wider grid if its protocol leaves the last.


def solve(problem: Problem, feedback_law: Callable[[], Guide | Policy | None]) -> Protocol:
    """Return the best protocol found. `feedback_law` gives a good closed-loop policy to imitate."""
    try:
        protocol = linear.solve(problem)
    except Unsuited:
        problem.report("searching for rough plans")
        protocol = _search(problem, first_guesses(problem, feedback_law))
    warning = time_step_warning(problem.model, PlanPolicy(protocol.plan), problem.rng)
    return dataclasses.replace(protocol, warning=warning)


def cost_of(problem: Problem, plan: np.ndarray) -> Mean:
    """Return the mean cost of any actions (n, m): in closed form, or else from episodes."""
    try:
        return linear.cost_of(problem, LinearForm(problem), plan)
    except Unsuited:
        return _measured(problem, plan, _PRECISE_PERCENT)


def _search(problem: Problem, guesses: Guesses) -> Protocol:
    task, box = problem.model.task, programme.bounds(guesses.positions)
    with contextlib.suppress(Unsuited):
        for _ in range(_MOST_GRIDS):
            box = box + _MARGIN * np.ptp(box, axis=0) * np.array([[-1], [1]])
            rough, fine = (GriddedCost(problem, box, each) for each in _RESOLUTIONS[:2])
            best, start_costs = _minimise(problem, guesses, rough, fine)
            plan = TaskInfo(task).action_set.from_scores(best.plan)
            visited = typical_paths(problem, PlanPolicy(plan)).paths.reshape(-1, 1)
            wider = programme.extended(box, visited)
            if np.array_equal(wider, box) or problem.model.periods is not None:
                return Protocol(plan, *_checked(problem, best, box), start_costs=start_costs)
            box, guesses = wider, guesses._replace(plans=[best.plan, *guesses.plans])
    counts = (
        2
        ** int(np.clip(np.log2(problem.effort * steps / task.n_steps / problem.model.size), 5, 14))
        for steps in _SAMPLE_STEPS
    )
    best, start_costs = _minimise(problem, guesses, *(SampledCost(problem, n) for n in counts))
    plan = TaskInfo(task).action_set.from_scores(best.plan)
    return Protocol(plan, *_measured(problem, plan, _PRECISE_PERCENT), 0.0, start_costs=start_costs)


def _minimise(
    problem: Problem, guesses: Guesses, rough: Cost, fine: Cost
) -> tuple[Minimum, tuple[float, ...]]:
    """Return the best plan, and the costs that the rough search reached from each guess."""
    task, found = problem.model.task, []
    starts = [*guesses.plans, *sorted(guesses.replays, key=rough.cost)[:_KEPT_REPLAYS]]
    for number, plan in enumerate(starts, 1):
        problem.report(f"improving protocol {number} of {len(starts)}")
        found.append(_improve_roughly(problem, rough, plan, guesses.scale))
    # A guess that came from a feedback law may have detail that the straight pieces lose.
    plans = [*found, *starts]
    costs = [fine.cost(plan) for plan in plans]
    if not np.isfinite(min(costs)):
        raise checks.divergence_error(task.dt, "under every protocol that was tried")
    problem.report("refining the best protocols")
    refined = [_refine(problem, fine, plans[i], guesses) for i in np.argsort(costs)[:_REFINED]]
    return min(refined, key=lambda each: each.cost), tuple(costs[: len(found)])


def _improve_roughly(problem: Problem, cost: Cost, plan: np.ndarray, scale: float) -> np.ndarray:
    """Minimise over plans that run straight between a few knots, from the one nearest to `plan`."""
    n = len(plan)
    knots = np.linspace(0, n - 1, min(_KNOTS, n))
    basis = np.array([np.interp(np.arange(n), knots, row) for row in np.eye(len(knots))]).T

    def at_knots(values: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _with_choices(problem, cost, basis @ values)
        return value, basis.T @ slope

    values = _to_scores(problem, basis.T @ plan / basis.sum(0)[:, None])
    if isinstance(cost, SampledCost):
        # A sample's gradient cannot see that a change would send some paths into another well.
        values = wander(
            lambda values: cost.cost(_from_scores(problem, basis @ values)),
            values,
            int(problem.effort * _ROUGH_CHANGES),
            scale,
            problem.rng,
        ).plan
    evaluations, tolerance = int(problem.effort * _ROUGH_EVALUATIONS), _ROUGH_PERCENT
    found = descend(
        at_knots, values, evaluations, lambda c: tolerance * problem.tolerance(c), scale
    )
    return _from_scores(problem, basis @ found.plan)


def _refine(problem: Problem, cost: Cost, plan: np.ndarray, guesses: Guesses) -> Minimum:
    """Minimise over the action of every step. A discrete plan ends with one choice in each row."""
    model, task, rng = problem.model, problem.model.task, problem.rng
    found = descend(
        lambda scores: _with_choices(problem, cost, scores),
        _to_scores(problem, plan),
        int(problem.effort * _FINE_EVALUATIONS),
        lambda value: _FINE_PERCENT * problem.tolerance(value),
        guesses.scale,
    )
    changes = int(problem.effort * _FINE_CHANGES)
    if TaskInfo(task).action_set.n_choices:
        rounded = [_rounded(each) for each in (_from_scores(problem, found.plan), plan)]
        return wander(cost.cost, min(rounded, key=cost.cost), changes, None, rng)
    if isinstance(cost, GriddedCost):  # The grid's mean is smooth, even with a stop or a jump.
        return found
    paths = typical_paths(problem, PlanPolicy(found.plan)).paths
    if task.stop is None and not has_jumps(model, paths, one_percent(task, found.cost), rng):
        return found
    return wander(cost.cost, found.plan, changes, guesses.scale, rng)


# Descent works on scores in [−1, 1]. They are the continuous actions themselves. For discrete
# actions, they give each choice a weight in proportion to 1 + its score.
_LEAST_WEIGHT = 1e-6  # It keeps the weights' sum above zero.


def _to_scores(problem: Problem, plan: np.ndarray) -> np.ndarray:
    return 2 * plan - 1 if TaskInfo(problem.model.task).action_set.n_choices else plan


def _from_scores(problem: Problem, scores: np.ndarray) -> np.ndarray:
    if not TaskInfo(problem.model.task).action_set.n_choices:
        return scores
    weights = 1 + scores + _LEAST_WEIGHT
    return weights / weights.sum(1, keepdims=True)


def _with_choices(problem: Problem, cost: Cost, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the cost of the relaxed plan that `scores` stand for, and its gradient in them."""
    plan = _from_scores(problem, scores)
    value, slope = cost(plan)
    if plan is scores:
        return value, slope
    totals = np.sum(1 + scores + _LEAST_WEIGHT, 1, keepdims=True)
    return value, (slope - np.sum(plan * slope, 1, keepdims=True)) / totals


def _rounded(weights: np.ndarray) -> np.ndarray:
    """Choose in each step the action that lags the most behind the sum of its weights so far."""
    rows, owed = np.zeros(weights.shape), np.zeros(weights.shape[1])
    for row, each in zip(rows, weights, strict=True):
        row[np.argmax(owed + each)] = 1
        owed += each - row
    return rows


def _checked(problem: Problem, found: Minimum, box: np.ndarray) -> tuple[float, float, float]:
    """Return the cost of a grid's protocol, with its statistical and its systematic error.

    A finer grid gives the cost, unless episodes in the env contradict it.
    """
    plan = TaskInfo(problem.model.task).action_set.from_scores(found.plan)
    with contextlib.suppress(Unsuited):
        cost = GriddedCost(problem, box, _RESOLUTIONS[2]).cost(found.plan)
        error, played = abs(cost - found.cost), _measured(problem, plan, _CHECKING_PERCENT)
        if abs(played.value - cost) <= 4 * played.stderr + error:
            return cost, 0.0, error
    return *_measured(problem, plan, _PRECISE_PERCENT), 0.0


def _measured(problem: Problem, plan: np.ndarray, percent: float) -> Mean:
    """Play fresh episodes until the mean's error is `percent` of it, or the budget is spent."""
    model, task, costs = problem.model, problem.model.task, np.empty(0)
    problem.report("measuring the best protocol")
    most = problem.effort * _MEASURED_STEPS / (task.n_steps * model.size * task.shape[0])
    while True:
        starts = model.starts(problem.rng, 4 * batch_limit(task))
        costs = np.append(costs, paths_under(model, PlanPolicy(plan), starts, problem.rng).costs)
        mean = mean_of(costs)
        if not np.isfinite(mean.value):
            raise checks.divergence_error(task.dt, "under the best protocol that was found")
        if len(costs) >= most or mean.stderr <= percent * problem.tolerance(mean.value):
            return mean
