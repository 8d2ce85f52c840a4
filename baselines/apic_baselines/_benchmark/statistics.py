"""Means and interquartile means, with 95% bootstrap intervals over seeds."""

from collections.abc import Callable, Sequence
from typing import TypedDict

import numpy as np
import scipy.stats

_RESAMPLES = 10_000


class Estimate(TypedDict):
    """A value and its interval. One seed gives no interval."""

    value: float
    low: float | None
    high: float | None


def mean(scores: Sequence[float]) -> Estimate:
    """The mean over the seeds of one task."""
    return _bootstrap([scores], lambda pooled: pooled.mean(-1))


def interquartile_mean(scores: Sequence[Sequence[float]]) -> Estimate:
    """The mean of the middle half of all runs. `scores` has a row of seeds for each task."""
    return _bootstrap(scores, lambda pooled: scipy.stats.trim_mean(pooled, 0.25, axis=-1))


def _bootstrap(
    rows: Sequence[Sequence[float]], statistic: Callable[[np.ndarray], np.ndarray]
) -> Estimate:
    """Resample the seeds within each task, and take percentiles."""
    value = float(statistic(np.concatenate(rows)))
    if min(map(len, rows)) < 2:
        return {"value": value, "low": None, "high": None}
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(row, (_RESAMPLES, len(row))) for row in rows])
    low, high = np.percentile(statistic(resampled), [2.5, 97.5]).tolist()
    return {"value": value, "low": low, "high": high}
