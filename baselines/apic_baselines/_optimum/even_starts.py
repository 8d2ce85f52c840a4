"""Precise means over a task's starts, from quasi-random points that cover their distribution."""

from collections.abc import Callable

import numpy as np

from apic_baselines._optimum.averaging import Mean, mean_of
from apic_baselines._optimum.problem import Problem
from apic_gym._interface import TaskInfo

_REPLICATES = 8  # Independent sets of starts, whose spread gives the error of their mean.
_FIRST_STARTS, _MOST_STARTS = 2**10, 2**16  # In each set.
_MOST_COORDINATES = 2**22  # In each set of starts, which bounds the memory.
_START_ERROR_PERCENT = 0.01  # The standard error at which the mean over the starts is precise.


def mean_over_starts(problem: Problem, function: Callable[[np.ndarray], np.ndarray]) -> Mean:
    """Return the mean of `function` over the task's starts, from ever larger sets of them."""
    model, count = problem.model, _FIRST_STARTS
    if not callable(model.task.start):
        return Mean(function(model.starts(problem.rng, 1)).item(), 0.0)
    while True:
        means = [function(even_starts(problem, count)).mean() for _ in range(_REPLICATES)]
        mean, count = mean_of(np.array(means)), 8 * count
        is_precise = not mean.stderr > _START_ERROR_PERCENT * problem.tolerance(mean.value)
        if is_precise or count > _MOST_STARTS or count * model.size > _MOST_COORDINATES:
            return mean


def even_starts(problem: Problem, count: int) -> np.ndarray:
    """Draw flat starts from a scrambled Sobol sequence, or at random from a user's function."""
    from scipy.stats import qmc  # It takes half a second to import.

    model, info = problem.model, TaskInfo(problem.model.task)
    fractions = qmc.Sobol(model.size, seed=problem.rng).random(count).clip(1e-12)
    x = info.start._quantiles(fractions.reshape(count, *model.task.shape))
    return model.starts(problem.rng, count) if x is None else x.reshape(count, -1)
