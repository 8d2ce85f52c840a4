"""Guided sampling, for tasks that no exact method fits.

A sampled F errs upward, and healthy weights say nothing of a route that no path took. So routes are
sought by another means, the search of the noise-free problem, and added to the mixture until a
fresh search finds none that the mixture would miss.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from apic_baselines._optimum.guides.base import Guide, Uncontrolled, batch_limit, best_guide
from apic_baselines._optimum.guides.learned import learn
from apic_baselines._optimum.guides.regulator import descent, regulator
from apic_baselines._optimum.guides.tracking import best_tracking
from apic_baselines._optimum.methods.mixture import (
    ENOUGH,
    Mixture,
    Proposal,
    SampledValues,
    estimate,
    proposal,
)
from apic_baselines._optimum.methods.problem import ADDITIVE, NOISE, Problem
from apic_baselines._optimum.methods.starts import Mean, two_level_average
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Solution, one_percent
from apic_baselines._optimum.routes.direct import Route
from apic_baselines._optimum.routes.search import find_routes

NEEDS = (NOISE, ADDITIVE)  # The weights hold for any step, but the search for routes does not.

_SEARCHES = 4
_PROPOSALS = 26  # Each path is weighed under every proposal, so the time grows with their number.
_COORDINATES = 1e8  # In all the paths of the final estimate: this caps its time.
_FIRST_PATHS = 4096  # Of the final estimate, which doubles them until it is precise.
_PRECISION = 0.1  # What doubts and errors are brought down to, as a share of the 1% allowed.
_LEARNED_SHARE = 8  # A learned guide draws this many times the paths of one route's proposal.
_FLOOR_SHARE = 0.15  # Spread over all proposals, so that one whose weight was unlucky keeps paths.
_MISSED = 7.0  # A path that would weigh e⁷ times the mean is one that a sample would lack.
_MINOR = 4.0  # A route with e⁻⁴ of the weight of the best one does not matter.
_LACKING = 1 / 3  # A route gets a proposal if the mixture would miss this much of its weight.
_DISCOVERY = 0.3  # In units of 1/β: routes that add a third to the weight are news.

_UNEVEN = (
    "a few paths carry all the weight: raise the diffusion, shorten dt, or use fewer particles"
)
_ROUTES = "each search finds other routes, so more may exist: use fewer particles, or more noise"
_DIVERGED = "the sampled paths diverge: use a smaller dt"


def by_sampling(problem: Problem) -> Solution:
    """Learn a guide, add the routes that it misses, and sample from them all."""
    model, rng = problem.model, problem.rng
    starts = model.starts(rng, 4 if callable(model.task.start) else 1)
    proposals, missing = _covering_proposals(problem, starts)
    mixture = _weighed(model, proposals, starts, rng)
    guide = best_guide(model, [each.guide for each in proposals], rng)
    mean, sampled = _final_estimate(problem, mixture, guide)
    if not np.isfinite(mean.value):
        return Solution(*mean, "guided sampling", guide, {_DIVERGED: np.inf})
    doubts = {_UNEVEN: float(sampled.shortfalls.mean()), _ROUTES: missing}
    return Solution(*mean, "guided sampling", guide, doubts)


def _covering_proposals(problem: Problem, starts: np.ndarray) -> tuple[list[Proposal], float]:
    """Proposals for every route that matters, and by how much those still missing may lower F."""
    model, task, rng = problem.model, problem.model.task, problem.rng
    problem.report("searching for routes")
    routes = _search(model, starts, rng)
    guides = _learned_guides(problem, routes[0][0])
    proposals = [proposal(model, guide, rng) for guide in (*guides, Uncontrolled())]
    learned, relies_on_search, best = len(guides), len(guides) > 1, np.full(len(starts), np.inf)

    for search in range(_SEARCHES):
        problem.report(f"checking routes, search {search + 1}")
        routes = _search(model, starts, rng) if search else routes
        shares = [_LEARNED_SHARE if i < learned else 1 for i in range(len(proposals))]
        audit = _audit(Mixture(model, proposals, shares), starts, routes, rng)
        proposals = (proposals + audit.missed)[:_PROPOSALS]

        # A route that only a search has found must be found again, or better ones may well exist.
        relies_on_search |= audit.gain > _DISCOVERY / task.beta
        costs = np.array([cheapest.cost for cheapest, *_ in routes])
        disagreement = relies_on_search * float(np.abs(costs - best).mean()) if search else np.inf
        missing, best = audit.gain + audit.hidden + disagreement, np.minimum(best, costs)
        if missing < _PRECISION * one_percent(task, audit.value):
            break
        if search == 1 and audit.missed:  # There may be too many routes to list. Learn them all.
            proposals.insert(0, proposal(model, _annealed_guide(problem, audit.value), rng))
            learned += 1
    return proposals, missing


def _search(model: Model, starts: np.ndarray, rng: np.random.Generator) -> list[list[Route]]:
    return find_routes(model, starts, rng, keep=8 if len(starts) == 1 else 3, rough=True)


def _learned_guides(problem: Problem, route: Route) -> list[Guide]:
    """Learn from a simple guide. If the best route does as well, as on a barrier, from that too."""
    model, rng = problem.model, problem.rng

    def improved(guide: Guide) -> Guide:
        return best_guide(model, [learn(model, guide, rng, problem.report), guide], rng)

    quadratic = regulator(model)
    first = improved(best_guide(model, [quadratic, descent(quadratic), Uncontrolled()], rng))
    tracking = best_tracking(model, route, rng)
    if best_guide(model, [first, tracking], rng) is first:
        return [first]
    return [first, improved(tracking)]


def _annealed_guide(problem: Problem, value: float) -> Guide:
    """Learn from a noise so hot that each coordinate's thermal cost is its share of F."""
    model = problem.model
    heat = max(1.0, model.task.beta * abs(value) / model.size)
    return learn(model, descent(regulator(model)), problem.rng, problem.report, heat)


class _Audit(NamedTuple):
    """How a mixture fares on the routes of one search.

    Attributes:
        value: its F at the search's starts.
        missed: proposals for the routes that matter and that it would miss.
        gain: how much they lower F.
        hidden: how much their like, which no search has found, may lower it.
    """

    value: float
    missed: list[Proposal]
    gain: float
    hidden: float


@np.errstate(all="ignore")
def _audit(
    mixture: Mixture, starts: np.ndarray, routes: list[list[Route]], rng: np.random.Generator
) -> _Audit:
    model, beta, paths = mixture.model, mixture.model.task.beta, _trial_paths(mixture.model)
    known = mixture.estimate(starts, 4 * paths // len(starts), rng).values
    missed, gains, mattering = [], [], 0
    for start, value, found in zip(starts, known, routes, strict=True):
        sources = [proposal(model, best_tracking(model, route, rng), rng) for route in found]
        trials = [mixture.costs(source, np.tile(start, (paths, 1)), rng) for source in sources]
        mixed, alone = np.stack(trials, 1)
        # Logarithms of each route's weight, and of the part of it that the mixture would miss.
        weight = logsumexp(-beta * (alone - value), 1) - np.log(paths)
        unseen = np.where(beta * (value - mixed) > _MISSED, -beta * (alone - value), -np.inf)
        lost = logsumexp(unseen, 1) - np.log(paths)
        matters = np.isfinite(weight) & (weight > weight.max() - _MINOR)
        lacking = matters & (lost > weight + np.log(_LACKING))
        missed += [sources[i] for i in np.argsort(-lost) if lacking[i]]
        mattering += int(matters.sum())
        gains.append(logsumexp([0, *lost[lacking]]) / beta)
    # The routes found are a sample of all. If all are new, each coordinate may hide a choice.
    share = len(missed) / max(mattering, 1)
    hidden = min(-np.log1p(-share), model.size * np.log(2)) / beta
    return _Audit(float(known.mean()), missed, float(np.mean(gains)), float(hidden))


def _trial_paths(model: Model) -> int:
    """Enough to tell a proposal's weight to within a factor of two."""
    return min(128, 2 * batch_limit(model.task))


@np.errstate(all="ignore")
def _weighed(
    model: Model, proposals: list[Proposal], starts: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """Give most paths to the proposals whose paths carry the weight, and a few to every one."""
    even = Mixture(model, proposals, [1.0] * len(proposals))
    costs, sources = even.sample(starts, len(proposals) * _trial_paths(model) // len(starts), rng)
    weights = np.nan_to_num(np.exp(-model.task.beta * (costs - costs.min(1, keepdims=True))))
    weights = np.nan_to_num(weights / weights.sum(1, keepdims=True)).mean(0)
    shares = np.bincount(sources, weights) + _FLOOR_SHARE / len(proposals)
    return Mixture(model, proposals, shares.tolist())


@np.errstate(all="ignore")
def _final_estimate(problem: Problem, mixture: Mixture, guide: Guide) -> tuple[Mean, SampledValues]:
    """Sample until F is precise or the budget is spent. Returns F, and its value at each start."""
    model, task, rng = problem.model, problem.model.task, problem.rng
    # Below four coordinates, the time goes to overhead.
    budget = max(_COORDINATES * problem.share**0.5 / (task.n_steps * max(model.size, 4)), 256)
    is_random = callable(task.start)
    starts = model.starts(rng, int(np.clip(budget / 256, 4, 32)) if is_random else 1)
    costs = mixture.sample(starts, int(min(budget, _FIRST_PATHS)) // len(starts), rng).costs

    def over_starts(most: float) -> Mean:
        if not is_random:
            return Mean(sampled.values.item(), sampled.stderrs.item())
        return two_level_average(problem, starts, sampled.values, guide, most)

    while True:
        sampled, paths = estimate(costs, task.beta), costs.shape[1]
        goal = _PRECISION * one_percent(task, float(sampled.values.mean()))
        problem.report(f"sampling, {costs.size} paths so far")
        if 2 * costs.size > budget or not np.isfinite(goal):
            break
        # The weights must be even at nine starts in ten before more starts are of any use.
        is_even = np.mean(sampled.sizes < ENOUGH) < 0.1 or sampled.shortfalls.mean() < goal
        noise = np.sqrt(np.mean(sampled.stderrs**2) / len(starts))
        if is_even and max(noise, over_starts(_FIRST_PATHS).stderr) <= goal:
            break
        if is_even and is_random:
            more = model.starts(rng, len(starts))
            new = rng.permuted(mixture.sample(more, paths, rng).costs, axis=1)[:, :paths]
            starts, costs = np.concatenate([starts, more]), np.concatenate([costs, new])
        else:
            costs = np.hstack([costs, mixture.sample(starts, paths, rng).costs])
    return over_starts(budget), sampled
