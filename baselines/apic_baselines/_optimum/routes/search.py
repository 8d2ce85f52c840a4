"""An evolutionary search for the best routes among the many local optima of a rugged landscape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.routes import guesses
from apic_baselines._optimum.routes.ddp_solver import DdpSolver
from apic_baselines._optimum.routes.direct import DirectSolver
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.visits import landmark_paths
from apic_gym import DivergenceError


class SearchSettings(NamedTuple):
    """The tuning of the evolutionary search for routes (locally optimal noise-free paths).

    Attributes:
        coordinates: the size of the population of paths, counted as paths × steps × coordinates. It
            sets the time that a search takes.
        visits_landmarks: whether the first population includes paths through the wells and hills
            that the task's parts declare.
        generations: the most rounds of mutation and crossover. The search ends sooner if two rounds
            in a row bring no improvement.
        parents: the number of best routes that are mutated in each round.
        mates: the number of best routes that the parents are crossed with.
    """

    coordinates: int = 60_000
    visits_landmarks: bool = True
    generations: int = 6
    parents: int = 3
    mates: int = 12


_DEFAULTS = SearchSettings()


class _Convergence(NamedTuple):
    """When a local optimisation ends.

    Attributes:
        iterations: the largest number of iterations.
        tolerance: the fraction of the cost that an iteration must save for another to follow.
    """

    iterations: int
    tolerance: float


_FOR_RANKING = _Convergence(200, 1e-5)  # For comparing the members of a population.
_FOR_GUIDING = _Convergence(200, 1e-6)  # For a route that only serves to build a guide.
_FOR_REPORTING = _Convergence(2000, 1e-9)  # For a route whose cost is a result in itself.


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
    """Return up to `keep` distinct routes from each of the E starts (E, N·d), cheapest first.

    A route is a locally optimal trajectory of the task without noise. The first population consists
    of random paths, paths through the task's declared wells and hills, and the paths `hints`,
    shifted to each start. Each path is optimised locally. Unless all reach about the same cost, the
    best are then mutated and crossed for as long as that lowers the cost, but only once if there
    are several starts.

    The routes cover the task's last `steps` steps, by default all of them. `effort` multiplies the
    size of the population. If `rough`, the final optimisation is shorter and less precise. Raises
    DivergenceError if no path from some start has a finite cost, and `Unsuited` if the task needs
    `DdpSolver` but is too large for it.
    """
    steps = steps or model.task.n_steps
    # Optimising the positions directly needs every path to be feasible. DDP optimises the controls.
    ddp = None if model.is_invertible else DdpSolver(model, rng)
    max_paths = effort * ddp.most_paths / len(starts) if ddp else DirectSolver.most_paths
    affordable = effort * settings.coordinates / (len(starts) * steps * model.size)
    count = int(max(min(affordable, max_paths), 4))
    paths = guesses.random_paths(model, starts, steps, count, rng)
    solver = ddp or DirectSolver(model, paths[:8, :4].reshape(-1, *paths.shape[2:]), rng)
    if settings.visits_landmarks and len(model.landmarks.attractions.points):
        # The first random guess of each start is the straight one.
        by_landmarks = [
            landmark_paths(model, first, max(count // 4, 4), rng) for first in paths[:, 0]
        ]
        paths = np.concatenate([paths, by_landmarks], 1)
    if hints:
        hinted = [[guesses.shift_to_start(hint, start) for hint in hints] for start in starts]
        paths = np.concatenate([paths, hinted], 1)

    def relax(paths: np.ndarray, convergence: _Convergence) -> list[np.ndarray]:
        # A population that is over five times its usual size gets fewer iterations.
        limit, tolerance = convergence
        iterations = int(np.clip(limit * 5 * settings.coordinates / paths.size, 30, limit))
        flat, costs = solver.relax(paths.reshape(-1, *paths.shape[2:]), iterations, tolerance)
        return [flat.reshape(paths.shape), costs.reshape(paths.shape[:2])]

    paths, costs = relax(paths, _FOR_RANKING)
    if not np.isfinite(costs).any(1).all():
        raise DivergenceError(_why_no_finite_cost(model, paths))

    # An improvement below the thermal cost 1/β is lost in the noise.
    min_improvement = np.maximum(1e-3 * np.abs(costs.min(1)), 1 / model.task.beta)
    # If all paths reach about the same cost, count the search as stalled from the outset.
    stalled_rounds = 0 if np.any(np.ptp(costs, axis=1) > min_improvement) else 2
    for _ in range(settings.generations if len(starts) == 1 else min(settings.generations, 1)):
        if stalled_rounds >= 2:
            break
        children = []
        for population, cost in zip(paths, costs, strict=True):
            ranked = population[_cheapest_distinct(model, population, cost, settings.mates)]
            children.append(
                [ranked[0]]
                + [
                    guesses.mutate(ranked[: settings.parents], ranked, model.task.shape, rng)
                    for _ in range(max(count // 2, 3))
                ]
            )
        new_paths, new_costs = relax(np.array(children), _FOR_RANKING)
        has_improved = np.any(new_costs.min(1) < costs.min(1) - min_improvement)
        stalled_rounds = 0 if has_improved else stalled_rounds + 1
        paths, costs = np.concatenate([paths, new_paths], 1), np.concatenate([costs, new_costs], 1)

    # Without noise, refine a few extra routes, since one that has not converged may end up best.
    wanted = keep if model.task.diffusion else max(keep, min(count // 4, 6))
    chosen = [
        np.resize(_cheapest_distinct(model, population, cost, wanted), wanted)
        for population, cost in zip(paths, costs, strict=True)
    ]
    paths, costs = relax(
        paths[np.arange(len(starts))[:, None], chosen], _FOR_GUIDING if rough else _FOR_REPORTING
    )
    return [
        [solver.route(population[i]) for i in _cheapest_distinct(model, population, cost, keep)]
        for population, cost in zip(paths, costs, strict=True)
    ]


def _why_no_finite_cost(model: Model, paths: np.ndarray) -> str:
    """Return an error message with the likely reason why the paths have no finite cost."""
    running = model.fields(paths[:, :8, :-1], model.times(paths.shape[2] - 1)).running
    terminal = model.fields(paths[:, :8, -1]).terminal
    for name, cost in ("terminal_cost", terminal), ("running_cost", running):
        if np.isposinf(cost).any():
            return (
                f"{name} is infinite on the paths that were tried, and has no slope that leads "
                "away from them: replace the infinite cost by a finite one that rises smoothly"
            )
    return "no path has a finite cost: check the potential, the costs and their gradients for NaN"


def _cheapest_distinct(model: Model, paths: np.ndarray, costs: np.ndarray, limit: int) -> list[int]:
    """Return the indices of up to `limit` distinct paths of finite cost, cheapest first."""
    chosen: list[int] = []
    for i in np.argsort(costs):
        if len(chosen) == limit or not np.isfinite(costs[i]):
            break
        if not _is_same_route(model, paths[chosen], paths[i]).any():
            chosen.append(i)
    return chosen


def _is_same_route(model: Model, paths: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Return whether each of `paths` is too close to `path` to count as a different route.

    Paths are compared by the displacements of their steps. A difference does not count if it is
    within one step's noise, or small enough to be due to incomplete convergence.
    """
    displacements = np.diff(path, axis=0)
    noise = 2 * model.task.diffusion * model.task.dt * model.mobility
    squared_distance = np.sum((np.diff(paths, axis=1) - displacements) ** 2, (1, 2))
    return squared_distance <= max(noise, 1e-3 * np.sum(displacements**2))
