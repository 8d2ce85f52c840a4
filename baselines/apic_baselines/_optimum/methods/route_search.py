"""The optimum of a task without noise: the cost of the best route that a search can find."""

from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.averaging import Mean, control_variate_average
from apic_baselines._optimum.diagnostics import Diagnostics
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.tracking import best_tracking
from apic_baselines._optimum.problem import MATCHED, NO_NOISE, Problem
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import SearchSettings, find_routes

NEEDS = (MATCHED, NO_NOISE)


class RouteSearchSettings(NamedTuple):
    """The tuning of the search for the best route, a locally optimal noise-free trajectory.

    Attributes:
        search: the tuning of each search.
        searches: the most independent searches to run.
        same_cost: the relative difference within which two searches agree. It is a tenth of the
            error that a reliable optimum may have.
        searched_starts: with a random start, the number of starts that get full searches.
        hinted_starts: the number of further starts that get one search, which begins from the
            routes already found and so is far cheaper.
        guided_starts: the most starts from which the best route's feedback law is simulated,
            without any search.
        slow_descent: in a long, flat valley, the cost can fall this many times further than the
            gradient predicts.
    """

    search: SearchSettings = SearchSettings()
    searches: int = 4
    same_cost: float = 1e-3
    searched_starts: int = 4
    hinted_starts: int = 44
    guided_starts: int = 2**15
    slow_descent: float = 10


def solve(problem: Problem, settings: RouteSearchSettings) -> Solution:
    """Return the cost of the best trajectory (route) found for a task without noise.

    The search is repeated until two independent runs find the same best cost, or up to
    `settings.searches` times. The remaining gap between the two best counts towards the error. With
    a random start, a few starts get full searches, and cheaper estimates from many more give the
    mean.
    """
    model, rng = problem.model, problem.rng
    is_random = callable(model.task.start)
    starts = model.starts(rng, settings.searched_starts if is_random else 1)
    searches: list[list[Route]] = []  # For each search, the best route from each start.
    for number in range(1, settings.searches + 1):
        problem.report(f"searching for the best route, search {number}")
        found = find_routes(model, starts, rng, effort=problem.effort, settings=settings.search)
        searches.append([routes[0] for routes in found])
        costs = np.array([[route.cost for route in routes] for routes in searches])
        least, *others = np.sort(costs, 0)
        gap = float(np.mean(others[0] - least)) if others else np.inf
        if gap <= settings.same_cost * abs(least.mean()):
            break
    best = [min(routes, key=lambda route: route.cost) for routes in zip(*searches, strict=True)]
    guide, mean = best_tracking(model, best[0], rng), Mean(best[0].cost, 0.0)
    if is_random:
        problem.report("solving from more starts")
        more, hints = model.starts(rng, settings.hinted_starts), [route.path for route in best]
        found = find_routes(model, more, rng, hints=hints, rough=True, settings=settings.search)
        values = np.array([route.cost for route in (*best, *(routes[0] for routes in found))])
        all_starts = np.vstack([starts, more])
        mean = control_variate_average(problem, all_starts, values, guide, settings.guided_starts)
    expected_decrease = float(np.mean([route.residual * abs(route.cost) for route in best]))
    doubts = {
        Doubt.SEARCHES_DISAGREE: gap,
        Doubt.UNCONVERGED_ROUTE: settings.slow_descent * expected_decrease,
        Doubt.STOP_OVERSHOOT: float(np.mean([route.overshoot for route in best])),
    }
    # The searches share a few starts. Their values are shifted to the mean over all starts.
    attempt_values = mean.value + (costs - least).mean(1)
    diagnostics = Diagnostics(attempt_values=attempt_values.tolist())
    return Solution(*mean, "the best route found, which is no proof", guide, doubts, diagnostics)
