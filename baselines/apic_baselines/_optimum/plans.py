"""An evolutionary search for good open-loop plans, which needs nothing but the simulator.

Its plans are rough. They show the other methods where to look: what region a grid must cover, which
route a network should begin with, and how large a useful action is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, kernel, simulate

SEGMENTS = 8  # A plan holds each of so many actions for an equal share of the horizon.
_POPULATION = 256
_PARENTS = 32
_GENERATIONS = 40
_TRIED_PLANS = 8  # The best plans are compared on 32 episodes each, since one has too much luck.
# A useful force may be any fraction of `max_control`, so the first plans span so many octaves.
_FORCE_OCTAVES, _OTHER_OCTAVES = 48, 3


class Plans(NamedTuple):
    """What the search found. A plan is `SEGMENTS` rows of scores, as `ActionSet` defines them.

    Attributes:
        plans: the best few, from the cheapest on, (P, segments, scores).
        costs: the costs of episodes under the first plan.
        route: that plan's flat positions without noise, (n + 1, N·d).
        paths: the positions of episodes under those few plans, (episodes, n + 1, N·d).
        others: the same under a more varied set of plans.
    """

    plans: np.ndarray
    costs: np.ndarray
    route: np.ndarray
    paths: np.ndarray
    others: np.ndarray


def search_plans(model: Model, rng: np.random.Generator) -> Plans:
    """Evolve a population of plans. Within a generation, all play from one start with one noise."""
    task, info = model.task, TaskInfo(model.task)
    shape = _POPULATION, SEGMENTS, info.action_set.n_scores
    octaves = _FORCE_OCTAVES if info.is_scaled_force else _OTHER_OCTAVES
    plans = 2 ** rng.uniform(-octaves, 1, (_POPULATION, 1, 1)) * random_plans(rng, shape)
    plans[0] = 0
    for generation in range(_GENERATIONS):
        _, costs, misses = _play(model, plans, rng, 1)
        order = np.argsort(costs, stable=True)
        # Until a goal is reached the costs may be all alike, so near misses have offspring too.
        near = np.argsort(misses, stable=True)[: _PARENTS // 4 * (task.stop is not None)]
        parents = plans[np.concatenate([order[: _PARENTS - len(near)], near])]
        sizes = np.sqrt(np.mean(parents**2, (1, 2), keepdims=True))
        boldest = 2 * (1 - generation / _GENERATIONS) ** 2 + 0.1
        chosen = rng.integers(_PARENTS, size=_POPULATION)
        steps = sizes[chosen] * boldest * 2 ** rng.uniform(-4, 0, (_POPULATION, 1, 1))
        plans = np.clip(parents[chosen] + steps * random_plans(rng, shape), -2, 2)
        plans[:_PARENTS] = parents
        if generation == _GENERATIONS // 4:
            others, costs, _ = _play(model, plans, rng, _POPULATION)
            others = others[costs <= np.median(costs)]
    tried = parents[:: _PARENTS // _TRIED_PLANS]
    paths, costs, _ = _play(model, tried.repeat(_POPULATION // len(tried), 0), rng, _POPULATION)
    best = tried[np.argsort(costs.reshape(len(tried), -1).mean(1), stable=True)]
    only_best = best[:1].repeat(_POPULATION, 0)
    costs = _play(model, only_best, rng, _POPULATION)[1]
    return Plans(best, costs, _play(model, only_best, rng, 0)[0][0], paths, others)


def useful_action(task: Task, cost: float) -> float:
    """Return the size of a force that would cost this much over an episode, or else 1."""
    if not TaskInfo(task).is_scaled_force:
        return 1.0
    full_cost = task.control_weight / 2 * task.horizon * task.action_size * task.max_control**2
    return min((cost / full_cost) ** 0.5, 0.5)


def random_plans(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draw standard normal plans (P, segments, scores), each of which changes 0 to 7 times."""
    lengths = 2 ** rng.integers(4, size=(shape[0], 1, 1))
    rows = np.arange(shape[1])[:, None] // lengths
    return np.take_along_axis(rng.standard_normal(shape), rows, 1)


def scores_at(task: Task, plans: Array, k: Array) -> Array:
    """Return the scores that plans (segments, scores, …) hold at step k."""
    return plans[k * len(plans) // task.n_steps]


def _play(
    model: Model, plans: np.ndarray, rng: np.random.Generator, draws: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each plan's flat positions, its cost, and how near it came to the task's goal.

    `draws` is 1 for a shared start and noise, 0 for no noise, and otherwise the number of plans.
    """
    count, task = len(plans), model.task
    x = model.batch(np.resize(model.starts(rng, max(draws, 1)), (count, model.size)))
    noise = rng.standard_normal((task.n_steps, *task.shape, max(draws, 1)), np.float32)
    noise = np.broadcast_to(noise * (draws > 0), (*noise.shape[:-1], count))
    scores = np.moveaxis(plans, 0, -1).astype(np.float32)
    paths, costs, misses = jax.device_get(_follow(model.device_task, scores, x, noise))
    return np.moveaxis(paths, -1, 0).reshape(count, -1, model.size), costs.astype(float), misses


@kernel()
def _follow(task: Task, plans: Array, x: Batch, noise: Array) -> tuple[Array, Values, Values]:
    info = TaskInfo(task)

    def law(k: Array, x: Batch, drift: Batch) -> Array:
        return info.control_for(info.action_set.from_scores(scores_at(task, plans, k), 0))

    paths = simulate(task, law, x, noise, record=lambda step: step.x)
    positions = jnp.concatenate([paths.records, paths.end[None]])
    costs = jnp.where(jnp.isfinite(paths.cost), paths.cost, jnp.inf)
    if task.stop is None or info.goal_distances(x) is None:
        return positions, costs, costs
    distances = jax.lax.map(info.goal_distances, positions).min(0)
    return positions, costs, jnp.where(dynamics.in_stop_region(task, paths.end), 0, distances)
