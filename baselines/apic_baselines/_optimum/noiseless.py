"""The optimum at D = 0: the best route that can be found."""

import numpy as np

from apic_baselines._guides.tracking import best_tracking
from apic_baselines._model import Model
from apic_baselines._optimum.result import Job, Solution
from apic_baselines._optimum.starts import two_level_average
from apic_baselines._routes.direct import Route
from apic_baselines._routes.search import find_routes

_RUGGED = "independent searches end on different routes: smooth the landscape, or add some noise"
_UNFINISHED = "the descent has not converged: check that the costs are smooth and bounded below"


def by_search(model: Model, job: Job) -> Solution:
    """Search until the best cost has been found twice, independently."""
    task, rng = model.task, job.rng
    starts = model.starts(rng, 4 if callable(task.start) else 1)
    searches: list[list[Route]] = []
    for number in range(1, 5):
        job.report(f"searching for the best route, search {number}")
        searches.append([found[0] for found in find_routes(model, starts, rng)])
        costs = np.sort([[route.cost for route in routes] for routes in searches], 0)
        gap = float(np.mean(costs[1] - costs[0])) if number > 1 else np.inf
        if gap <= 1e-3 * abs(costs[0].mean()):
            break
    best = [min(routes, key=lambda route: route.cost) for routes in zip(*searches, strict=True)]
    guide, value, stderr = best_tracking(model, best[0], rng), best[0].cost, 0.0
    if callable(task.start):
        job.report("solving from more starts")
        more = model.starts(rng, 44)
        found = find_routes(model, more, rng, hints=[route.path for route in best], rough=True)
        values = np.array([route.cost for route in (*best, *(routes[0] for routes in found))])
        value, stderr = two_level_average(
            model, np.vstack([starts, more]), values, guide, job, 2**15
        )
    unfinished = float(np.mean([route.residual * abs(route.cost) for route in best]))
    method = "the best route found, which is no proof"
    return Solution(value, stderr, method, guide, {_RUGGED: gap, _UNFINISHED: 10 * unfinished})
