"""How far a policy's cost lies above the optimum, or that it lies below and so disproves it."""

import dataclasses
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from apic_baselines._evaluation.intervals import Estimate, adjusted_mean
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Optimum, one_percent
from apic_gym import Task
from apic_gym._interface.support import plainly

Kind = Literal["ratio", "difference"]

_FALSE_ALARMS = 1e-5  # So rare that a benchmark of a thousand runs will hardly see one.
_NORMAL = 1.96  # Standard errors to each side of a 95% interval.


@dataclasses.dataclass(frozen=True)
class Regret:
    """Cost over the optimum, with a 95% interval that includes the optimum's error and doubt.

    Attributes:
        value: cost / optimum, or cost − optimum.
        low: the interval's lower end.
        high: its upper end.
        kind: "ratio", or "difference" where the optimum is near zero, negative or disproved.
        reliable: whether the optimum is.
        disproved: whether the cost lies clearly below the optimum, which is then wrong.
    """

    value: float
    low: float
    high: float
    kind: Kind
    reliable: bool
    disproved: bool = False

    def __str__(self) -> str:
        numbers = self.value, self.low, self.high
        if self.kind == "ratio":
            text = "{:.3f}× [{:.3f}, {:.3f}]".format(*numbers)
        else:
            text = "{} [{}, {}]".format(*("+" * bool(x >= 0) + plainly(x, 3) for x in numbers))
        if self.disproved:
            return f"{text} (below the bound, which disproves it)"
        return text if self.reliable else f"{text} (unreliable bound)"


def regret(cost: Estimate, optimum: Optimum, kind: Kind) -> Regret:
    """Set a cost against the optimum. Their chance errors add in squares, and the doubt in full."""
    best, doubt = optimum.value, optimum.doubt
    chance = _NORMAL * optimum.stderr * (abs(cost.value) / best if kind == "ratio" else 1)
    low = cost.value - float(np.hypot(cost.value - cost.low, chance))
    high = cost.value + float(np.hypot(cost.high - cost.value, chance))
    if kind == "difference":
        ends = low - best - doubt, high - best + doubt
        return Regret(cost.value - best, *ends, kind, optimum.reliable)
    with np.errstate(all="ignore"):  # If the optimum may be zero, the ratio has no limit.
        ratios = np.divide.outer([low, high], [max(best - doubt, 0.0), best + doubt])
    ends = float(np.nanmin(ratios)), float(np.nanmax(ratios))
    return Regret(cost.value / best, *ends, kind, optimum.reliable)


def regret_kind(task: Task, optimum: Optimum) -> Kind:
    """A ratio, unless the optimum is below a hundredth of a cost typical of the task."""
    typical = 1 / task.beta  # The thermal cost of a coordinate.
    if not typical:
        model = Model(task)
        at_starts = model.terminal(model.starts(np.random.default_rng(0), 16)).value
        typical = max(1e-4 * np.abs(at_starts).mean(), 1e-30)
    # Within 20 standard errors of zero, the optimum's error would distort a ratio by over 10%.
    least = max(typical / 100, 20 * optimum.stderr if optimum.reliable else 0)
    return "ratio" if optimum.value > least else "difference"


def ceiling(task: Task, costs: np.ndarray, variates: np.ndarray) -> float:
    """What the true optimum cannot exceed, given a policy's episodes, but for a rare false alarm.

    Under any policy, exp(−β·(cost + variate)) has the mean exp(−β·F). So from a fixed start,
    Markov's inequality limits its luck, however skewed the costs are. A random start adds the
    spread of F itself, which takes Student's test.
    """
    count, cost = len(costs), adjusted_mean(costs, variates)
    luck = -np.log(_FALSE_ALARMS) / (count * task.beta)
    spread = stdtrit(count - 1, 1 - _FALSE_ALARMS) * cost.stderr if count > 1 else np.inf
    by_student = cost.value + spread + luck
    by_markov = np.inf if callable(task.start) else np.mean(costs + variates) + luck
    return float(min(by_student, by_markov))


def is_disproved(task: Task, optimum: Optimum, ceiling: float) -> bool:
    """Whether a `ceiling` on the optimum lies below all that a reliable value would allow."""
    return ceiling < optimum.value - max(one_percent(task, optimum.value), 5 * optimum.stderr)


def disproof(who: str, cost: float, optimum: Optimum) -> str:
    """What to tell the user when `who` has disproved the optimum."""
    return (
        f"{who} costs {plainly(cost, 4)}, clearly below the bound of {plainly(optimum.value, 4)}, "
        "which disproves it. A narrow feature of a plain function can go unseen: "
        "give it as a built-in part"
    )


def withdrawn(optimum: Optimum, reason: str) -> Optimum:
    """A disproved optimum, which is no longer reliable."""
    return dataclasses.replace(optimum, reliable=False, reason=reason)
