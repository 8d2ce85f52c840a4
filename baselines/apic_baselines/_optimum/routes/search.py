"""The search for the best route, among the many local optima of a rugged landscape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.routes import guesses
from apic_baselines._optimum.routes.direct import PathSolver
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.steered import SteeredSolver
from apic_baselines._optimum.routes.visits import visits
from apic_gym import DivergenceError


class SearchSettings(NamedTuple):
    """The tuning of the search for routes.

    Attributes:
        coordinates: the size of a population, summed over its paths, their steps and their
            coordinates. It sets the time that a search takes.
        visits_landmarks: whether the first population has paths through the declared wells.
        generations: the most rounds of variation. Two in a row without a gain end the search.
        parents: the number of best routes that are varied in each round.
        mates: the number of best routes that the parents are crossed with.
    """

    coordinates: int = 60_000
    visits_landmarks: bool = True
    generations: int = 6
    parents: int = 3
    mates: int = 12


_DEFAULTS = SearchSettings()


class _Descent(NamedTuple):
    """How far to relax: the most iterations, and the share of the cost that is worth another."""

    iterations: int
    tolerance: float


_TO_RANK, _TO_GUIDE, _TO_QUOTE = _Descent(200, 1e-5), _Descent(200, 1e-6), _Descent(2000, 1e-9)


@one_blas_thread()
def find_routes(
    model: Model,
    starts: np.ndarray,
    rng: np.random.Generator,
    steps: int | None = None,
    keep: int = 1,
    hints: Sequence[np.ndarray] = (),
    effort: float = 1.0,
    rough: bool = False,
    settings: SearchSettings = _DEFAULTS,
) -> list[list[Route]]:
    """For each start (E, N·d), the `keep` best distinct routes found, best first.

    A population of random guesses, visits to landmarks and `hints` is relaxed. Unless they all
    agree, the best are then varied and crossed, for as long as that helps. If `rough`, they are
    polished only a little.
    """
    steps = steps or model.task.n_steps
    steered = None if model.is_invertible else SteeredSolver(model, rng)
    most = effort * steered.most_paths / len(starts) if steered else PathSolver.most_paths
    count = int(
        max(min(effort * settings.coordinates / (len(starts) * steps * model.size), most), 4)
    )
    paths = guesses.random_paths(model, starts, steps, count, rng)
    solver = steered or PathSolver(model, paths[:8, :4].reshape(-1, *paths.shape[2:]), rng)
    if settings.visits_landmarks and len(model.landmarks.attractions.points):
        # The first random guess of each start is the straight one.
        by_landmarks = [visits(model, first, max(count // 4, 4), rng) for first in paths[:, 0]]
        paths = np.concatenate([paths, by_landmarks], 1)
    if hints:
        hinted = [[guesses.reanchored(hint, start) for hint in hints] for start in starts]
        paths = np.concatenate([paths, hinted], 1)

    def relax(paths: np.ndarray, descent: _Descent) -> list[np.ndarray]:
        # A population that is over five times its usual size gets fewer iterations.
        most, tolerance = descent
        iterations = int(np.clip(most * 5 * settings.coordinates / paths.size, 30, most))
        flat, costs = solver.relax(paths.reshape(-1, *paths.shape[2:]), iterations, tolerance)
        return [flat.reshape(paths.shape), costs.reshape(paths.shape[:2])]

    paths, costs = relax(paths, _TO_RANK)
    if not np.isfinite(costs).any(1).all():
        raise DivergenceError(_why_no_finite_cost(model, paths))

    # A gain below the thermal cost 1/β is lost in the noise.
    worthwhile = np.maximum(1e-3 * np.abs(costs.min(1)), 1 / model.task.beta)
    idle = 0 if np.any(np.ptp(costs, axis=1) > worthwhile) else 2
    for _ in range(settings.generations if len(starts) == 1 else min(settings.generations, 1)):
        if idle >= 2:
            break
        children = []
        for population, cost in zip(paths, costs, strict=True):
            ranked = population[_distinct(model, population, cost, settings.mates)]
            children.append(
                [ranked[0]]
                + [
                    guesses.variation(ranked[: settings.parents], ranked, model.task.shape, rng)
                    for _ in range(max(count // 2, 3))
                ]
            )
        new_paths, new_costs = relax(np.array(children), _TO_RANK)
        idle = 0 if np.any(new_costs.min(1) < costs.min(1) - worthwhile) else idle + 1
        paths, costs = np.concatenate([paths, new_paths], 1), np.concatenate([costs, new_costs], 1)

    # Without noise, polish a few more: one that is still descending may yet come first.
    wanted = keep if model.task.diffusion else max(keep, min(count // 4, 6))
    chosen = [np.resize(_distinct(model, *each, wanted), wanted) for each in zip(paths, costs)]  # noqa: B905
    paths, costs = relax(
        paths[np.arange(len(starts))[:, None], chosen], _TO_GUIDE if rough else _TO_QUOTE
    )
    return [
        [solver.route(population[i]) for i in _distinct(model, population, cost, keep)]
        for population, cost in zip(paths, costs, strict=True)
    ]


def _why_no_finite_cost(model: Model, paths: np.ndarray) -> str:
    running = model.fields(paths[:, :8, :-1], model.times(paths.shape[2] - 1)).running
    terminal = model.fields(paths[:, :8, -1]).terminal
    for name, cost in ("terminal_cost", terminal), ("running_cost", running):
        if np.isposinf(cost).any():
            return (
                f"{name} is infinite on the paths that were tried, and has no slope that leads "
                "away from them: replace the infinite cost by a finite one that rises smoothly"
            )
    return "no path has a finite cost: check the potential, the costs and their gradients for NaN"


def _distinct(model: Model, paths: np.ndarray, costs: np.ndarray, most: int) -> list[int]:
    """The indices of the cheapest paths that differ from each other."""
    chosen: list[int] = []
    for i in np.argsort(costs):
        if len(chosen) == most or not np.isfinite(costs[i]):
            break
        if not _alike(model, paths[chosen], paths[i]).any():
            chosen.append(i)
    return chosen


def _alike(model: Model, paths: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Which `paths` the noise, or else a solver's slack, makes impossible to tell from `path`."""
    strides = np.diff(path, axis=0)
    noise = 2 * model.task.diffusion * model.task.dt * model.mobility
    gap = np.sum((np.diff(paths, axis=1) - strides) ** 2, (1, 2))
    return gap <= max(noise, 1e-3 * np.sum(strides**2))
