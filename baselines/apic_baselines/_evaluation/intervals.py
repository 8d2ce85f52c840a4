"""Estimates with 95% intervals. The tests measure each one's coverage by simulation."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from apic_gym._interface.support import plainly

_UPPER = 0.975  # The quantile at the upper end of a 95% interval.
_LEAST_TO_FIT = (
    11  # With fewer episodes, to fit the variate's coefficient adds more than it removes.
)


class Estimate(NamedTuple):
    """A value, the ends of its 95% interval, and its standard error. One sample leaves it open."""

    value: float
    low: float = -np.inf
    high: float = np.inf
    stderr: float = np.inf

    def __format__(self, form: str) -> str:
        digits = re.fullmatch(r"\.(\d+)g", form)
        value, low, high = (
            plainly(x, int(digits[1])) if digits else format(x, form) for x in self[:3]
        )
        return f"{value} [{low}, {high}]" if self.stderr < np.inf else value


def mean(samples: ArrayLike) -> Estimate:
    """The mean of independent samples, with Student's interval lengthened towards their tail.

    Costs are skewed, and a sample that lacks the tail has both a low mean and a small spread.
    """
    samples = np.asarray(samples, float)
    return _weighted_means([samples], [1.0])


def adjusted_mean(costs: np.ndarray, variates: np.ndarray) -> Estimate:
    """The mean cost, less what a control variate of mean zero explains.

    The best coefficient is 1 under the optimal policy and less under a poor one, so it is fitted.
    The jackknife carries the error of that fit into the interval.
    """
    count = len(costs)
    if count < _LEAST_TO_FIT or np.count_nonzero(variates) < _LEAST_TO_FIT:
        return mean(costs)
    centre = costs.mean()
    terms = np.stack([costs - centre, variates, variates**2, (costs - centre) * variates])

    def intercept(means: np.ndarray) -> np.ndarray:
        cost, variate, square, product = means
        return cost - variate * (product - cost * variate) / (square - variate**2)

    value = intercept(terms.mean(1))
    without_each = intercept((terms.sum(1, keepdims=True) - terms) / (count - 1))
    pseudovalues = centre + value + (count - 1) * (without_each.mean() - without_each)
    # What the fit leaves is more skewed than the costs, so allow for one standard error of that.
    return _weighted_means([pseudovalues], [1.0], unseen_skewness=6**0.5 / count)


def interquartile_mean(scores: Sequence[Sequence[float]]) -> Estimate:
    """The mean of the middle half of all runs. `scores` has a row of seeds for each task.

    The tasks are fixed, and only the seeds are random. Where tasks lie apart, this is a weighted
    mean of theirs. Where they overlap, Yuen's winsorised variance applies. The interval holds both.
    """
    rows = [np.asarray(row, float) for row in scores]
    ranked = np.sort(np.concatenate(rows))
    cut = len(ranked) // 4
    middle = ranked[cut : len(ranked) - cut]
    if min(map(len, rows)) < 2:
        return Estimate(float(middle.mean()))
    kept = np.array([np.sum((middle[0] <= row) & (row <= middle[-1])) for row in rows])
    apart = _weighted_means(rows, (kept / kept.sum()).tolist())

    winsorised = [np.clip(row, middle[0], middle[-1]) for row in rows]
    variances = np.array([len(row) * row.var(ddof=1) for row in winsorised]) / len(middle) ** 2
    half = _quantile(variances, np.maximum(kept - 1, 1)) * np.sqrt(variances.sum())
    # Whole runs are cut, and seldom exactly a quarter of them. That bias stays however small the
    # spread of the seeds is.
    exact = np.diff(np.clip(np.linspace(0, 1, len(ranked) + 1), 0.25, 0.75)) @ ranked * 2
    return Estimate(
        value=float(middle.mean()),
        low=float(min(middle.mean(), exact) - max(half, apart.value - apart.low)),
        high=float(max(middle.mean(), exact) + max(half, apart.high - apart.value)),
        stderr=max(apart.stderr, float(np.sqrt(variances.sum()))),
    )


def _weighted_means(
    rows: Sequence[np.ndarray], weights: Sequence[float], unseen_skewness: float = 0.0
) -> Estimate:
    """Σ weight·mean(row), for independent rows."""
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
    quantile = _quantile(variances, counts - 1)
    below, above = (_lengthened(quantile, side * skewness + unseen_skewness) for side in (-1, 1))
    return Estimate(value, value - below * stderr, value + above * stderr, stderr)


def _quantile(variances: np.ndarray, freedoms: np.ndarray) -> float:
    """Student's, for a sum of variances, with Welch and Satterthwaite's degrees of freedom."""
    if not variances.any():
        return 0.0
    shares = variances / variances.sum()
    return float(stdtrit(1 / np.sum(shares**2 / freedoms), _UPPER))


def _lengthened(quantile: float, skewness: float) -> float:
    """The quantile on the side of a tail, for a mean of this skewness, by Hall's transformation."""
    if not skewness > 1e-6:  # The formula is 0/0 without skew, and the short side stays Student's.
        return quantile
    return max(
        quantile, float(1 - np.cbrt(1 - skewness * (quantile + skewness / 6))) * 3 / skewness
    )
