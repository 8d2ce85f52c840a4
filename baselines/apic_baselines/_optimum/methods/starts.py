"""Averaging over a task's starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.guides.base import Guide, actions, trial_width
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.result import Solution

TOO_WIDE = "the cost varies too much with the start or the path to be averaged: narrow the start"
TOO_FEW = "too few paths were sampled to average their weights: raise the effort"

_PRECISION = 0.05  # The standard error aimed at, as a share of the 1% allowed.
_MOST_STARTS = 2**19
_BATCH_COORDINATES = 2**18
_ATTAINED_COORDINATES = 1e7  # In all the paths that measure a guide's cost: about a second.
_FIRST_PATHS = 1024  # Of those: enough to meet the mishap that one path in hundreds has.
_FEW = 4  # With fewer coordinates than this, the time goes to overhead.
_REPEATS = 64  # Paths from each start, so that their noise is small beside the spread of starts.


class Mean(NamedTuple):
    """A mean, and its standard error."""

    value: float
    stderr: float


def average(
    problem: Problem, function: Callable[[np.ndarray], np.ndarray], most: float | None = None
) -> Mean:
    """The mean of `function` over starts, of which it draws up to `most`."""
    model, rng = problem.model, problem.rng
    if not callable(model.task.start):
        return Mean(function(model.starts(rng, 1)).item(), 0.0)
    most = most or _MOST_STARTS * problem.effort * problem.share
    batch, values = int(np.clip(min(most, _BATCH_COORDINATES / model.size), 8, 2048)), np.empty(0)
    while True:
        values = np.append(values, function(model.starts(rng, batch)))
        mean = _mean(values)
        if len(values) >= most or not mean.stderr > _goal(problem, mean):
            return mean


@np.errstate(all="ignore")
def two_level_average(
    problem: Problem, starts: np.ndarray, values: np.ndarray, guide: Guide, most: float
) -> Mean:
    """The mean over all starts of `values`, which are known at a few `starts` only.

    The cost under `guide` follows them closely and is cheap, so it is averaged over many more.
    """
    model, plain = problem.model, _mean(values)
    if plain.stderr <= _goal(problem, plain):
        return plain

    def costs(starts: np.ndarray) -> np.ndarray:
        return actions(model, guide, starts, problem.rng)

    repeats = _REPEATS if model.task.diffusion else 1
    excess = _mean(values - costs(np.repeat(starts, repeats, 0)).reshape(-1, repeats).mean(1))
    if not excess.stderr < plain.stderr:
        return plain
    guided = average(problem, costs, most)
    joined = Mean(guided.value + excess.value, float(np.hypot(guided.stderr, excess.stderr)))
    return joined if joined.stderr < plain.stderr else plain


def attained(problem: Problem, found: Solution) -> Mean:
    """The expected cost of the best policy found."""
    if not problem.model.task.diffusion:  # The value is the cost of the expert's own routes.
        return Mean(found.value, found.stderr)
    cost = _expected_cost(problem, found.guide)
    # No policy costs less than F, so a mean that lies below it only by chance is raised to it.
    is_lucky = 0 < found.value - cost.value < 3 * np.hypot(found.stderr, cost.stderr)
    return cost._replace(value=found.value) if is_lucky else cost


def _expected_cost(problem: Problem, guide: Guide) -> Mean:
    """From fresh paths. Their S has the mean of their cost, and less noise."""
    model, task, costs = problem.model, problem.model.task, np.empty(0)
    most = problem.effort * _ATTAINED_COORDINATES / (task.n_steps * max(model.size, _FEW))
    count = int(np.clip(most, trial_width(task), _FIRST_PATHS))
    while True:
        costs = np.append(
            costs, actions(model, guide, model.starts(problem.rng, count), problem.rng)
        )
        mean, count = _mean(costs), len(costs)
        if 2 * count > most or not mean.stderr > 2 * _goal(problem, mean):
            return mean


def _goal(problem: Problem, mean: Mean) -> float:
    return _PRECISION * problem.tolerance(mean.value)


@np.errstate(all="ignore")
def _mean(values: np.ndarray) -> Mean:
    return Mean(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))
