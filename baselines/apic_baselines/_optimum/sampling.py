"""Guided sampling, for tasks that no exact method fits.

A sampled F errs upward, and healthy weights say nothing of a route that no path took. So routes are
sought by another means, the search of the noise-free problem, and added to the mixture until a
fresh search finds none that the mixture would miss.
"""

import dataclasses

import numpy as np
from scipy.special import logsumexp

from apic_baselines._guides.base import Guide, Uncontrolled, batch_limit, best_guide
from apic_baselines._guides.learned import learn
from apic_baselines._guides.regulator import descent, regulator
from apic_baselines._guides.tracking import best_tracking
from apic_baselines._model import Model
from apic_baselines._optimum.mixture import ENOUGH, Estimate, Mixture, Proposal, estimate, proposal
from apic_baselines._optimum.result import Job, Solution, one_percent
from apic_baselines._optimum.starts import two_level_average
from apic_baselines._routes.direct import Route
from apic_baselines._routes.search import find_routes

_SEARCHES = 4
_PROPOSALS = 26
_COORDINATES = 1e8  # In all the paths of the final estimate: this caps its time.
_MISSED = 7.0  # A path that would weigh e⁷ times the mean is one that a sample would lack.
_MINOR = 4.0  # A route with e⁻⁴ of the weight of the best one does not matter.

_UNEVEN = (
    "a few paths carry all the weight: raise the diffusion, shorten dt, or use fewer particles"
)
_ROUTES = "each search finds other routes, so more may exist: use fewer particles, or more noise"
_DIVERGED = "the sampled paths diverge: use a smaller dt"


def by_sampling(model: Model, job: Job) -> Solution:
    """Learn a guide, add the routes that it misses, and sample from them all."""
    task, rng = model.task, job.rng
    starts = model.starts(rng, 4 if callable(task.start) else 1)
    job.report("searching for routes")
    routes = _search(model, starts, rng)
    guides = _learned_guides(model, routes[0][0], job)
    proposals = [proposal(model, guide, rng) for guide in (*guides, Uncontrolled())]

    best, doubt, needed = np.full(len(starts), np.inf), np.inf, len(guides) > 1
    for search in range(_SEARCHES):
        job.report(f"checking routes, search {search + 1}")
        routes = _search(model, starts, rng) if search else routes
        shares = [8 if i < len(guides) else 1 for i in range(len(proposals))]
        mixture = Mixture(model, proposals, shares)
        audit = _audit(mixture, starts, routes, rng)
        costs = np.array([found[0].cost for found in routes])
        # A route that only a search has found must be found again, or better ones may well exist.
        needed |= audit.gain > 0.3 / task.beta
        gap = needed * float(np.abs(costs - best).mean()) if search else np.inf
        doubt = audit.gain + audit.hidden + gap
        best, proposals = np.minimum(best, costs), (proposals + audit.missed)[:_PROPOSALS]
        if doubt < one_percent(task, audit.value) / 10:
            break
        if search == 1 and audit.missed:  # There may be too many routes to list. Learn them all.
            heat = max(1.0, task.beta * abs(audit.value) / model.size)
            guides.append(learn(model, descent(regulator(model)), rng, job.report, heat))
            proposals.insert(0, proposal(model, guides[-1], rng))

    mixture = _weighed(model, proposals, starts, rng)
    guide = best_guide(model, [each.guide for each in mixture.proposals], rng)
    value, stderr, result = _final(mixture, guide, job)
    uneven = float(result.shortfalls.mean())
    doubts = {_UNEVEN: uneven, _ROUTES: doubt} if np.isfinite(value) else {_DIVERGED: np.inf}
    return Solution(value, stderr, "guided sampling", guide, doubts)


def _search(model: Model, starts: np.ndarray, rng: np.random.Generator) -> list[list[Route]]:
    return find_routes(model, starts, rng, keep=8 if len(starts) == 1 else 3, rough=True)


def _learned_guides(model: Model, route: Route, job: Job) -> list[Guide]:
    """Learn from a simple guide. If the best route does as well, as on a barrier, from that too."""
    quadratic = regulator(model)
    simple = best_guide(model, [quadratic, descent(quadratic), Uncontrolled()], job.rng)
    first = best_guide(model, [learn(model, simple, job.rng, job.report), simple], job.rng)
    tracking = best_tracking(model, route, job.rng)
    if best_guide(model, [first, tracking], job.rng) is first:
        return [first]
    return [
        first,
        best_guide(model, [learn(model, tracking, job.rng, job.report), tracking], job.rng),
    ]


@dataclasses.dataclass(frozen=True)
class _Audit:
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
    model, beta = mixture.model, mixture.model.task.beta
    paths = min(128, 2 * batch_limit(model.task))
    known = mixture.estimate(starts, 4 * paths // len(starts), rng).values
    missed, gains, mattering = [], [], 0
    for start, value, found in zip(starts, known, routes, strict=True):
        sources = [proposal(model, best_tracking(model, route, rng), rng) for route in found]
        mixed, own = np.stack(
            [mixture.costs(s, np.tile(start, (paths, 1)), rng) for s in sources], 1
        )
        # Logarithms of each route's weight, and of the part of it that the mixture would miss.
        weight = logsumexp(-beta * (own - value), 1) - np.log(paths)
        unseen = np.where(beta * (value - mixed) > _MISSED, -beta * (own - value), -np.inf)
        lost = logsumexp(unseen, 1) - np.log(paths)
        matters = np.isfinite(weight) & (weight > weight.max() - _MINOR)
        lacking = matters & (lost > weight - np.log(3))
        missed += [sources[i] for i in np.argsort(-lost) if lacking[i]]
        mattering += int(matters.sum())
        gains.append(logsumexp([0, *lost[lacking]]) / beta)
    # The routes found are a sample of all. If all are new, each coordinate may hide a choice.
    share = len(missed) / max(mattering, 1)
    hidden = min(-np.log1p(-share), model.size * np.log(2)) / beta
    return _Audit(float(known.mean()), missed, float(np.mean(gains)), float(hidden))


@np.errstate(all="ignore")
def _weighed(
    model: Model, proposals: list[Proposal], starts: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """Give most paths to the proposals whose paths carry the weight, and a few to every one."""
    even = Mixture(model, proposals, [1.0] * len(proposals))
    paths = len(proposals) * min(128, 2 * batch_limit(model.task)) // len(starts)
    costs, sources = even.sample(starts, paths, rng)
    weights = np.nan_to_num(np.exp(-model.task.beta * (costs - costs.min(1, keepdims=True))))
    weights = np.nan_to_num(weights / weights.sum(1, keepdims=True)).mean(0)
    return Mixture(
        model, proposals, (np.bincount(sources, weights) + 0.15 / len(proposals)).tolist()
    )


@np.errstate(all="ignore")
def _final(mixture: Mixture, guide: Guide, job: Job) -> tuple[float, float, Estimate]:
    """Sample until F is precise or the budget is spent. Returns F, its error and the sample."""
    model, task = mixture.model, mixture.model.task
    budget = max(_COORDINATES * job.share**0.5 / (task.n_steps * max(model.size, 4)), 256)
    random = callable(task.start)
    starts = model.starts(job.rng, int(np.clip(budget / 256, 4, 32)) if random else 1)
    costs = mixture.sample(starts, int(min(budget, 4096)) // len(starts), job.rng)[0]
    while True:
        result = estimate(costs, task.beta)
        goal = one_percent(task, float(result.values.mean())) / 10
        noise = np.sqrt(np.mean(result.stderrs**2) / len(starts))
        even = np.mean(result.sizes < ENOUGH) < 0.1 or result.shortfalls.mean() < goal
        job.report(f"sampling, {costs.size} paths so far")
        if 2 * costs.size > budget or not np.isfinite(goal):
            break
        spread = _unexplained(model, starts, result.values, guide, job) if random and even else 0
        if even and max(noise, spread) <= goal:
            break
        if even and random:
            more = model.starts(job.rng, len(starts))
            new = mixture.sample(more, costs.shape[1], job.rng)[0]
            starts = np.concatenate([starts, more])
            costs = np.concatenate([costs, job.rng.permuted(new, axis=1)[:, : costs.shape[1]]])
        else:
            costs = np.hstack([costs, mixture.sample(starts, costs.shape[1], job.rng)[0]])
    if not random:
        return float(result.values[0]), float(result.stderrs[0]), result
    return *two_level_average(model, starts, result.values, guide, job, budget), result


def _unexplained(
    model: Model, starts: np.ndarray, values: np.ndarray, guide: Guide, job: Job
) -> float:
    return two_level_average(model, starts, values, guide, job, 4096)[1]
