"""How far a policy's cost lies above the optimum."""

import dataclasses
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from apic_baselines._optimum.result import Optimum


@dataclasses.dataclass(frozen=True)
class Regret:
    """Cost over the optimum, with a 95% interval.

    Attributes:
        value: cost / optimum, or cost − optimum.
        low: the interval's lower end.
        high: its upper end.
        kind: "ratio", or "difference" where the optimum is near zero or negative.
        reliable: whether the optimum is.
    """

    value: float
    low: float
    high: float
    kind: Literal["ratio", "difference"]
    reliable: bool

    def __str__(self) -> str:
        form = "{:.3f}× [{:.3f}, {:.3f}]" if self.kind == "ratio" else "{:+.3g} [{:+.3g}, {:+.3g}]"
        text = form.format(self.value, self.low, self.high)
        return text if self.reliable else f"{text} (unreliable bound)"


def regret(costs: np.ndarray, variates: np.ndarray, optimum: Optimum, scale: float) -> Regret:
    """Estimate the regret from episodes' costs, and a variate that has mean zero.

    An optimum below a hundredth of `scale`, a cost typical of the task, counts as near zero.
    """
    count = len(costs)
    fitted = count > 10 and np.var(variates) > 0
    if fitted:  # The best coefficient is 1 under the optimal policy, and less under a poor one.
        costs = costs - np.cov(costs, variates, bias=True)[0, 1] / np.var(variates) * variates
    freedom = count - 1 - int(fitted)
    stderr = np.std(costs, ddof=count - freedom) / np.sqrt(count) if freedom else np.inf
    quantile, mean = stdtrit(max(freedom, 1), 0.975), float(costs.mean())
    if optimum.value > max(scale / 100, 20 * optimum.stderr if optimum.reliable else 0):
        ratio = mean / optimum.value
        half = float(np.hypot(quantile * stderr, 1.96 * ratio * optimum.stderr) / optimum.value)
        return Regret(ratio, ratio - half, ratio + half, "ratio", optimum.reliable)
    excess, half = mean - optimum.value, float(np.hypot(quantile * stderr, 1.96 * optimum.stderr))
    return Regret(excess, excess - half, excess + half, "difference", optimum.reliable)
