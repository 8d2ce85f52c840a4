"""Estimates with 95% intervals. The tests measure each one's coverage by simulation."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from apic_gym._interface import format_number

_UPPER_PROBABILITY = 0.975  # The quantile at the upper end of a 95% interval.
# With fewer episodes, fitting the control variate's coefficient adds more variance than it removes.
_MIN_EPISODES_TO_FIT = 11
# With fewer runs, the middle half may be narrow by chance, and cannot tell which runs are outliers.
_MIN_RUNS_TO_CLIP_OUTLIERS = 12


class Estimate(NamedTuple):
    """An estimated value, with the ends of its 95% confidence interval and its standard error.

    The interval and the standard error are infinite if there was only one sample.
    """

    value: float
    low: float = -np.inf
    high: float = np.inf
    stderr: float = np.inf

    def __format__(self, form: str) -> str:
        digits = re.fullmatch(r"\.(\d+)g", form)
        value, low, high = (
            format_number(x, int(digits[1])) if digits else format(x, form) for x in self[:3]
        )
        return f"{value} [{low}, {high}]" if self.stderr < np.inf else value


def mean(samples: ArrayLike) -> Estimate:
    """Estimate the mean of independent samples, with a 95% interval that allows for skew.

    The interval is Student's t interval, widened on the side of the longer tail. Costs are skewed,
    and a sample that happens to miss the tail underestimates both the mean and the variance.
    """
    samples = np.asarray(samples, float)
    return _weighted_sum_of_means([samples], [1.0])


def adjusted_mean(costs: np.ndarray, variates: np.ndarray) -> Estimate:
    """Estimate the mean of `costs`, using `variates` as a control variate of mean zero.

    Both arrays have one entry per episode. The variate is the sum over steps of the control times
    the noise, scaled so that it would cancel the noise in the optimal policy's cost. It cancels
    less for a poor policy, so its coefficient is fitted by least squares. A jackknife includes the
    error of that fit in the interval. With too few episodes, the plain mean is returned.
    """
    count = len(costs)
    if count < _MIN_EPISODES_TO_FIT or np.count_nonzero(variates) < _MIN_EPISODES_TO_FIT:
        return mean(costs)
    centre = costs.mean()
    terms = np.stack([costs - centre, variates, variates**2, (costs - centre) * variates])

    def intercept(means: np.ndarray) -> np.ndarray:
        """Return the least-squares cost at a variate of zero, from the means of `terms`."""
        cost, variate, square, product = means
        return cost - variate * (product - cost * variate) / (square - variate**2)

    value = intercept(terms.mean(1))
    leave_one_out = intercept((terms.sum(1, keepdims=True) - terms) / (count - 1))
    pseudovalues = centre + value + (count - 1) * (leave_one_out.mean() - leave_one_out)
    # The call gives the mean of the pseudovalues, with an interval that allows for their skewness.
    # They are more skewed than the costs, so the interval is widened to cover one standard error of
    # the skewness of their mean, which is √(6/count)/√count.
    return _weighted_sum_of_means([pseudovalues], [1.0], skewness_margin=6**0.5 / count)


def interquartile_mean(scores: Sequence[Sequence[float]]) -> Estimate:
    """Estimate the mean of the middle half of all runs, where `scores[task][seed]` is one run.

    The tasks are treated as fixed, and only the seeds as random. If the tasks' scores do not
    overlap, the result is a weighted mean of the per-task means. If they overlap, Yuen's winsorised
    variance applies. The returned interval is wide enough for both cases.
    """
    rows = [np.asarray(row, float) for row in scores]
    ranked = np.sort(np.concatenate(rows))
    cut = len(ranked) // 4
    middle = ranked[cut : len(ranked) - cut]
    if min(map(len, rows)) < 2:
        return Estimate(float(middle.mean()))
    kept_per_task = np.array([np.sum((middle[0] <= row) & (row <= middle[-1])) for row in rows])
    # A diverged run is trimmed, so how far it diverged must not set the width of the interval.
    reach = np.ptp(middle) if len(ranked) >= _MIN_RUNS_TO_CLIP_OUTLIERS else np.inf
    limited = [np.clip(row, middle[0] - reach, middle[-1] + reach) for row in rows]
    by_task = _weighted_sum_of_means(limited, (kept_per_task / kept_per_task.sum()).tolist())

    winsorised = [np.clip(row, middle[0], middle[-1]) for row in rows]
    variances = np.array([len(row) * row.var(ddof=1) for row in winsorised]) / len(middle) ** 2
    half_width = _t_quantile(variances, np.maximum(kept_per_task - 1, 1)) * np.sqrt(variances.sum())
    # Only whole runs are trimmed, which is seldom exactly a quarter at each end. That bias remains
    # however little the seeds vary, so the interval also covers the exactly trimmed mean.
    exactly_trimmed = np.diff(np.clip(np.linspace(0, 1, len(ranked) + 1), 0.25, 0.75)) @ ranked * 2
    return Estimate(
        value=float(middle.mean()),
        low=float(
            min(middle.mean(), exactly_trimmed) - max(half_width, by_task.value - by_task.low)
        ),
        high=float(
            max(middle.mean(), exactly_trimmed) + max(half_width, by_task.high - by_task.value)
        ),
        stderr=max(by_task.stderr, float(np.sqrt(variances.sum()))),
    )


def share_at_most(scores: Sequence[Sequence[float]], limit: float) -> Estimate:
    """Estimate the share of runs with a score of at most `limit`, where every task counts alike.

    `scores[task][seed]` is one run. As a function of `limit`, this is the performance profile of
    Agarwal et al. (2021), for scores of which lower is better.
    """
    shares = [np.mean(np.asarray(row) <= limit) for row in scores]
    return _mean_share(shares, [len(row) for row in scores])


def probability_of_improvement(
    scores: Sequence[Sequence[float]], rivals: Sequence[Sequence[float]]
) -> Estimate:
    """Estimate the chance that a run scores below a rival's run, on a task drawn at random.

    Both arguments are indexed [task][seed], and a tie counts as half. This is the mean over tasks
    of the Mann–Whitney statistic. Whatever the distributions, its variance is at most that of a
    share among as many runs as the smaller side has (van Dantzig, 1951).
    """
    pairs = list(zip(scores, rivals, strict=True))
    chances = [np.mean(1 - np.sign(np.subtract.outer(ours, theirs))) / 2 for ours, theirs in pairs]
    return _mean_share(chances, [min(map(len, pair)) for pair in pairs])


def _mean_share(shares: Sequence[Any], counts: Sequence[int]) -> Estimate:
    """Estimate the mean of independent shares, each among `counts` trials.

    The interval is Wilson's, with the continuity correction. Unlike a bootstrap's, it does not
    shrink to a point when all trials agree. Shares that differ only make it cover more often.
    """
    value, z = float(np.mean(shares)), ndtri(_UPPER_PROBABILITY)
    count = len(counts) ** 2 / np.sum(1 / np.asarray(counts))

    def lower_end(share: float) -> float:
        share = max(share - 0.5 / count, 0)
        half_width = z * np.sqrt(share * (1 - share) * count + z**2 / 4)
        return max(float((count * share + z**2 / 2 - half_width) / (count + z**2)), 0.0)

    stderr = float(np.sqrt(value * (1 - value) / count))
    return Estimate(value, lower_end(value), 1 - lower_end(1 - value), stderr)


def _weighted_sum_of_means(
    rows: Sequence[np.ndarray], weights: Sequence[float], skewness_margin: float = 0.0
) -> Estimate:
    """Estimate Σ weight·mean(row) for independent rows of samples, with a skew-corrected interval.

    `skewness_margin` is added to the measured skewness of the sum, on each side of the interval.
    """
    value = float(np.dot(weights, [row.mean() for row in rows]))
    counts = np.array([len(row) for row in rows])
    if counts.min() < 2:
        return Estimate(value)
    errors = [w * (row - row.mean()) / len(row) for w, row in zip(weights, rows, strict=True)]
    variances = np.array([np.sum(e**2) for e in errors]) * counts / (counts - 1)
    stderr = float(np.sqrt(variances.sum()))
    if not stderr:
        return Estimate(value, value, value, 0.0)
    cubes = np.array([np.sum((e / stderr) ** 3) for e in errors])
    skewness = np.sum(cubes * counts**2 / np.maximum((counts - 1) * (counts - 2), 1))
    quantile = _t_quantile(variances, counts - 1)
    below, above = (
        _correct_for_skew(quantile, side * skewness + skewness_margin) for side in (-1, 1)
    )
    return Estimate(value, value - below * stderr, value + above * stderr, stderr)


def _t_quantile(variances: np.ndarray, degrees_of_freedom: np.ndarray) -> float:
    """Return Student's 97.5% quantile for a sum of independent variance estimates.

    Their `degrees_of_freedom` are combined by the Welch–Satterthwaite formula.
    """
    if not variances.any():
        return 0.0
    shares = variances / variances.sum()
    return float(stdtrit(1 / np.sum(shares**2 / degrees_of_freedom), _UPPER_PROBABILITY))


def _correct_for_skew(quantile: float, skewness: float) -> float:
    """Enlarge a t quantile by Hall's transformation, to allow for the skewness of a mean.

    `skewness` is positive if the long tail is on this quantile's side. Otherwise the quantile is
    returned unchanged.
    """
    if not skewness > 1e-6:  # The formula is 0/0 at zero skewness.
        return quantile
    return max(
        quantile, float(1 - np.cbrt(1 - skewness * (quantile + skewness / 6))) * 3 / skewness
    )
