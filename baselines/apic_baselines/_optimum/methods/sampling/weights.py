"""Estimating F and its error from importance weights.

Each function takes the path costs S of P paths from each of E starts, with shape (E, P). A path's
importance weight is exp(−β·S), and F = −(1/β)·log(mean weight).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, log_softmax, logsumexp, softmax

# The weights' tail is extrapolated to a sample this many times larger, which is as good as its end.
_EXTRAPOLATION = 1e6


class SampledValues(NamedTuple):
    """Importance sampling estimates of the optimal cost F at E starts.

    Attributes:
        values: F at each start.
        stderrs: its standard errors.
        tail_biases: by how much F may be too high, because rare paths of large weight are missing.
    """

    values: np.ndarray
    stderrs: np.ndarray
    tail_biases: np.ndarray


@np.errstate(all="ignore")
def estimate(path_costs: np.ndarray, beta: float) -> SampledValues:
    """Estimate the optimal cost −(1/β)·log(mean of exp(−β·path cost)) at each start.

    `path_costs` is (starts, paths). The value is infinite at a start whose paths all diverged.
    """
    least, count = path_costs.min(1), path_costs.shape[1]
    log_weights = -beta * (path_costs - least[:, None])
    weights = np.exp(log_weights)
    variances = np.maximum(np.sum(weights**2, 1) / weights.sum(1) ** 2 - 1 / count, 0)
    # The logarithm of a mean is biased by half the mean's relative variance.
    values = least - (np.log(weights.mean(1)) + variances / 2) / beta
    return SampledValues(
        values=np.where(np.isfinite(least), values, np.inf),
        stderrs=np.sqrt(variances) / beta,
        tail_biases=np.nan_to_num(_unseen_tail(log_weights), nan=np.inf, posinf=np.inf) / beta,
    )


@np.errstate(all="ignore")
def normalised(path_costs: np.ndarray, beta: float) -> np.ndarray:
    """Return the weights, scaled to add up to 1 at each start unless all its paths diverged."""
    return np.nan_to_num(softmax(-beta * path_costs, 1))


@np.errstate(all="ignore")
def effective_sample_sizes(path_costs: np.ndarray, beta: float) -> np.ndarray:
    """Return Kish's effective sample size (Σw)²/Σw² at each start."""
    return 1 / np.sum(normalised(path_costs, beta) ** 2, 1)


@np.errstate(all="ignore")
def pareto_k(path_costs: np.ndarray, beta: float) -> np.ndarray:
    """Return the shape k of the weights' upper tail at each start."""
    return _hill_estimate(_upper_tail(-beta * path_costs))


@np.errstate(all="ignore")
def missed_routes_bias(
    path_costs: np.ndarray, by_attempt: np.ndarray, beta: float, coordinates: int
) -> float:
    """Return how much too high the estimated optimum may be, because of routes never sampled.

    An attempt is one independent search for proposals. As in a capture-recapture estimate, the
    fraction of the importance weight that one attempt would have missed stands for the fraction
    that all have missed. If the attempts have nothing in common, that estimate is infinite, so it
    is capped at a factor of two for each of the task's `coordinates`. The result is also at least
    the amount by which any one attempt would overestimate the optimum, since a further attempt
    might lower it by as much.

    Args:
        path_costs: −(1/β)·log(weight) under the mixture of all attempts, (starts, paths).
        by_attempt: the same under each attempt alone, (attempts, starts, paths).
    """
    values, count = estimate(path_costs, beta).values[:, None], path_costs.shape[1]
    # An attempt would miss a path whose weight under it exceeds that of a whole sample.
    is_found = beta * (values - by_attempt) <= np.log(count)
    log_weights = log_softmax(-beta * path_costs, 1) - np.log(len(path_costs))

    def log_weight_lost(is_counted: np.ndarray) -> float:
        return -float(logsumexp(np.where(is_counted, log_weights, -np.inf)))

    missed_by_any = min(log_weight_lost(is_found.all(0)), coordinates * np.log(2))
    return max(0.0, missed_by_any, *map(log_weight_lost, is_found)) / beta


def _upper_tail(log_weights: np.ndarray) -> np.ndarray:
    """Return the largest log-weights in falling order, with one more as the tail's threshold.

    The tail has the length that Vehtari et al. (2024) use in Pareto-smoothed importance sampling.
    """
    count = log_weights.shape[1]
    length = max(int(min(count / 5, 3 * np.sqrt(count))), 1)
    return -np.sort(-log_weights, 1)[:, : length + 1]


def _hill_estimate(tail: np.ndarray) -> np.ndarray:
    return np.mean(tail[:, :-1] - tail[:, -1:], 1)


def _unseen_tail(log_weights: np.ndarray) -> np.ndarray:
    """Return by how much log Σw would grow with the weights that are too rare to have been drawn.

    The largest weights are assumed to fall as rank^(−k), where k is the Pareto shape. From k = 1
    on, such a tail has no mean. The log-weights are then assumed to be normal, in which case the
    sample lacks about (k − 1)²·log P more.
    """
    tail = _upper_tail(log_weights)
    k, length, reach = _hill_estimate(tail), tail.shape[1] - 1, np.log(_EXTRAPOLATION)
    largest = np.minimum(tail[:, -1] + k * np.log(length), tail[:, 0] + k)
    beyond = largest + np.log(reach * exprel(reach * (np.minimum(k, 1) - 1)))
    growth = np.logaddexp(0, beyond - logsumexp(log_weights, 1))
    return growth + np.maximum(k - 1, 0) ** 2 * np.log(log_weights.shape[1])
