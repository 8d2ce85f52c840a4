"""What a sample's weights say of F, and of how far to trust it."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, log_softmax, logsumexp, softmax

_BEYOND = 1e6  # The tail is followed to a sample this much larger, as good as to its end.


class SampledValues(NamedTuple):
    """F at E starts, from the same number of paths at each.

    Attributes:
        values: F.
        stderrs: its standard errors.
        shortfalls: how much too high F may be, for want of rare paths of great weight.
    """

    values: np.ndarray
    stderrs: np.ndarray
    shortfalls: np.ndarray


@np.errstate(all="ignore")
def estimate(actions: np.ndarray, beta: float) -> SampledValues:
    """From the S (E, P) of each start's paths."""
    least, count = actions.min(1), actions.shape[1]
    log_weights = -beta * (actions - least[:, None])
    weights = np.exp(log_weights)
    variances = np.maximum(np.sum(weights**2, 1) / weights.sum(1) ** 2 - 1 / count, 0)
    # The logarithm of a mean is biased by half its relative variance.
    values = least - (np.log(weights.mean(1)) + variances / 2) / beta
    return SampledValues(
        values=np.where(np.isfinite(least), values, np.inf),
        stderrs=np.sqrt(variances) / beta,
        shortfalls=np.nan_to_num(_unseen_tail(log_weights), nan=np.inf, posinf=np.inf) / beta,
    )


@np.errstate(all="ignore")
def normalised(actions: np.ndarray, beta: float) -> np.ndarray:
    """The weights (E, P), which add up to 1 at each start unless all its paths diverged."""
    return np.nan_to_num(softmax(-beta * actions, 1))


@np.errstate(all="ignore")
def unconfirmed(actions: np.ndarray, by_attempt: np.ndarray, beta: float, choices: int) -> float:
    """How much too high F may be, for routes that independent attempts have all missed.

    As when a population is counted by two catches, the share of the weight that one attempt would
    have missed stands for the share that all have. If they have nothing in common, each of the
    task's `choices` may hide a factor of two. And if one attempt ends far above the other, a third
    might end as far below.

    Args:
        actions: the paths' S in the mixture, (E, P).
        by_attempt: their S under each attempt alone, (attempts, E, P).
    """
    values, count = estimate(actions, beta).values[:, None], actions.shape[1]
    # A path that would outweigh a whole sample is one that the sample would lack.
    is_drawn = beta * (values - by_attempt) <= np.log(count)
    log_weights = log_softmax(-beta * actions, 1) - np.log(len(actions))

    def lacking(is_counted: np.ndarray) -> float:
        return -float(logsumexp(np.where(is_counted, log_weights, -np.inf)))

    hidden = min(lacking(is_drawn.all(0)), choices * np.log(2))
    return max(0.0, hidden, *map(lacking, is_drawn)) / beta


def _unseen_tail(log_weights: np.ndarray) -> np.ndarray:
    """How much log Σw would grow with the weights that are too rare to have been drawn.

    The heaviest weights are taken to fall as rank^(−k), with the Pareto k and the length of tail of
    Vehtari et al. (2024). From k = 1 that tail has no mean. There the logarithms are taken to be
    normal, which leaves out about (k − 1)²·log P more.
    """
    count = log_weights.shape[1]
    length = max(int(min(count / 5, 3 * np.sqrt(count))), 1)
    ranked = -np.sort(-log_weights, 1)[:, : length + 1]
    k = np.mean(ranked[:, :-1] - ranked[:, -1:], 1)  # Hill's estimate.
    reach = np.log(_BEYOND)
    heaviest = np.minimum(ranked[:, -1] + k * np.log(length), ranked[:, 0] + k)
    beyond = heaviest + np.log(reach * exprel(reach * (np.minimum(k, 1) - 1)))
    growth = np.logaddexp(0, beyond - logsumexp(log_weights, 1))
    return growth + np.maximum(k - 1, 0) ** 2 * np.log(count)
