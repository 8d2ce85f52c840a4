"""Averaging over a task's starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.guides.base import Guide, path_costs
from apic_baselines._optimum.problem import Problem

_PRECISION = 0.05  # The standard error aimed at, as a share of the 1% allowed.
_MOST_STARTS = 2**19
_BATCH_COORDINATES = 2**18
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
        mean = mean_of(values)
        if len(values) >= most or not mean.stderr > error_goal(problem, mean):
            return mean


@np.errstate(all="ignore")
def two_level_average(
    problem: Problem, starts: np.ndarray, values: np.ndarray, guide: Guide, most: float
) -> Mean:
    """The mean over all starts of `values`, which are known at a few `starts` only.

    The cost under `guide` follows them closely and is cheap, so it is averaged over many more.
    """
    model, plain = problem.model, mean_of(values)
    if plain.stderr <= error_goal(problem, plain):
        return plain

    def costs(starts: np.ndarray) -> np.ndarray:
        return path_costs(model, guide, starts, problem.rng)

    repeats = _REPEATS if model.task.diffusion else 1
    excess = mean_of(values - costs(np.repeat(starts, repeats, 0)).reshape(-1, repeats).mean(1))
    if not excess.stderr < plain.stderr:
        return plain
    guided = average(problem, costs, most)
    joined = Mean(guided.value + excess.value, float(np.hypot(guided.stderr, excess.stderr)))
    return joined if joined.stderr < plain.stderr else plain


def error_goal(problem: Problem, mean: Mean) -> float:
    """The standard error at which to stop drawing."""
    return _PRECISION * problem.tolerance(mean.value)


@np.errstate(all="ignore")
def mean_of(values: np.ndarray) -> Mean:
    """Of independent values."""
    return Mean(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))
