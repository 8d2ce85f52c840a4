"""Monte Carlo averages over a task's random start positions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.guides.base import Guide, path_costs
from apic_baselines._optimum.problem import Problem

# The target standard error, as a fraction of the 1% error allowed in the optimal cost.
_TARGET_ERROR_FRACTION = 0.05
_MOST_STARTS = 2**19
_BATCH_COORDINATES = 2**18  # The most coordinates in one batch of starts.
# With this many paths from each start, their noise is small beside the variation between starts.
_PATHS_PER_START = 64


class Mean(NamedTuple):
    """A mean, and its standard error."""

    value: float
    stderr: float


def average_over_starts(
    problem: Problem, function: Callable[[np.ndarray], np.ndarray], most: float | None = None
) -> Mean:
    """Return the mean of `function` over the task's distribution of start positions.

    `function` maps P flat starts (P, N·d) to values (P,). Starts are drawn in batches, until the
    mean is precise enough or `most` have been drawn. By default, `most` grows with the problem's
    effort. A fixed start is evaluated once, and has a standard error of 0.
    """
    model, rng = problem.model, problem.rng
    if not callable(model.task.start):
        return Mean(function(model.starts(rng, 1)).item(), 0.0)
    most = most or _MOST_STARTS * problem.effort * problem.share
    batch = int(np.clip(min(most, _BATCH_COORDINATES / model.size), 8, 2048))
    values = np.empty(0)
    while True:
        values = np.append(values, function(model.starts(rng, batch)))
        mean = mean_of(values)
        if len(values) >= most or not mean.stderr > target_stderr(problem, mean):
            return mean


@np.errstate(all="ignore")
def control_variate_average(
    problem: Problem, starts: np.ndarray, values: np.ndarray, guide: Guide, most: float
) -> Mean:
    """Estimate the mean over all starts of a quantity whose `values` are known at a few `starts`.

    The cost of paths under the feedback law `guide` serves as a control variate. That cost is cheap
    to sample and follows the values closely. It is averaged over up to `most` new starts, and its
    mean difference from `values` is added. The plain mean of `values` is returned instead if it is
    precise enough already, or is the more precise of the two.
    """
    model, plain = problem.model, mean_of(values)
    if plain.stderr <= target_stderr(problem, plain):
        return plain

    def costs(starts: np.ndarray) -> np.ndarray:
        return path_costs(model, guide, starts, problem.rng)

    repeats = _PATHS_PER_START if model.task.diffusion else 1
    guide_costs = costs(np.repeat(starts, repeats, 0)).reshape(-1, repeats).mean(1)
    difference = mean_of(values - guide_costs)
    if not difference.stderr < plain.stderr:
        return plain
    guided = average_over_starts(problem, costs, most)
    combined = Mean(
        guided.value + difference.value, float(np.hypot(guided.stderr, difference.stderr))
    )
    return combined if combined.stderr < plain.stderr else plain


def target_stderr(problem: Problem, mean: Mean) -> float:
    """Return the standard error at which `mean` is precise enough to stop sampling."""
    return _TARGET_ERROR_FRACTION * problem.tolerance(mean.value)


@np.errstate(all="ignore")
def mean_of(values: np.ndarray) -> Mean:
    """Return the mean of independent samples, with its standard error."""
    return Mean(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))
