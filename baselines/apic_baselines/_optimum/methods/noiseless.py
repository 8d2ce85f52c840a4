"""The optimum at D = 0: the best route that can be found."""

import numpy as np

from apic_baselines._optimum.guides.tracking import best_tracking
from apic_baselines._optimum.methods.problem import NO_NOISE, Problem
from apic_baselines._optimum.methods.starts import Mean, two_level_average
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import find_routes

NEEDS = (NO_NOISE,)

_SEARCHES = 4
_SAME_COST = 1e-3  # A tenth of the error allowed.
_SEARCHED_STARTS, _HINTED_STARTS, _GUIDED_STARTS = 4, 44, 2**15  # Each kind is far cheaper.
_SLOW_DESCENT = 10  # The gradient's promise falls short by this much in a long, flat valley.

_RUGGED = "independent searches end on different routes: smooth the landscape, or add some noise"
_OVERSHOOT = "the stop is checked only after whole steps, which are too long: use a smaller dt"
_UNFINISHED = "the descent has not converged: check that the costs are smooth and bounded below"


def by_search(problem: Problem) -> Solution:
    """Search until the best cost has been found twice, independently."""
    model, rng, is_random = problem.model, problem.rng, callable(problem.model.task.start)
    starts = model.starts(rng, _SEARCHED_STARTS if is_random else 1)
    searches: list[list[Route]] = []
    for number in range(1, _SEARCHES + 1):
        problem.report(f"searching for the best route, search {number}")
        searches.append(
            [best for best, *_ in find_routes(model, starts, rng, effort=problem.effort)]
        )
        least, *others = np.sort([[route.cost for route in routes] for routes in searches], 0)
        gap = float(np.mean(others[0] - least)) if others else np.inf
        if gap <= _SAME_COST * abs(least.mean()):
            break
    best = [min(routes, key=lambda route: route.cost) for routes in zip(*searches, strict=True)]
    guide, mean = best_tracking(model, best[0], rng), Mean(best[0].cost, 0.0)
    if is_random:
        problem.report("solving from more starts")
        more = model.starts(rng, _HINTED_STARTS)
        found = find_routes(model, more, rng, hints=[route.path for route in best], rough=True)
        values = np.array([route.cost for route in (*best, *(routes[0] for routes in found))])
        mean = two_level_average(problem, np.vstack([starts, more]), values, guide, _GUIDED_STARTS)
    promised = float(np.mean([route.residual * abs(route.cost) for route in best]))
    doubts = {_RUGGED: gap, _UNFINISHED: _SLOW_DESCENT * promised}
    doubts[_OVERSHOOT] = float(np.mean([route.overshoot for route in best]))
    return Solution(*mean, "the best route found, which is no proof", guide, doubts)
