"""Comparing a policy's cost with the optimum, and detecting a cost that disproves it."""

import dataclasses
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from apic_baselines._evaluation.intervals import Estimate, adjusted_mean
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Optimum, one_percent, reference
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number

Kind = Literal["ratio", "difference"]

# The probability of wrongly rejecting a correct optimum. A benchmark of a thousand runs will hardly
# ever see that happen.
_FALSE_ALARM_RATE = 1e-5
_Z_95 = 1.96  # Standard errors to each side of a 95% interval.


@dataclasses.dataclass(frozen=True)
class Regret:
    """A policy's mean cost relative to the optimal cost, with a 95% interval.

    The interval includes the optimum's standard error and its `doubt` (estimated systematic error).

    Attributes:
        value: cost / optimum, or cost − optimum.
        low: the interval's lower end.
        high: the interval's upper end.
        kind: "ratio", or "difference" where the optimum is near zero, negative or disproved.
        reliable: whether the optimum is reliable.
        disproved: whether the cost lies clearly below the optimum, which must then be wrong.
        against: "exact" if the optimum is the cost of the best policy, and "bound" if it is the
            lower bound F, which even the best policy exceeds a little. It is "bracket" if the
            optimum is only known to lie between two ends. The regret is then a range.
        least: for a bracket, the regret against its upper end, while `value` is that against its
            lower end. The interval covers both. It is None otherwise.
    """

    value: float
    low: float
    high: float
    kind: Kind
    reliable: bool
    disproved: bool = False
    against: Literal["exact", "bound", "bracket"] = "bound"
    least: float | None = None

    def __str__(self) -> str:
        def shown(x: float) -> str:
            return f"{x:.3f}" if self.kind == "ratio" else "+" * bool(x >= 0) + format_number(x, 3)

        unit = "×" * (self.kind == "ratio")
        text = f"{shown(self.value)}{unit} [{shown(self.low)}, {shown(self.high)}]"
        if self.least is not None and not self.disproved:
            return f"{shown(self.least)}{unit} to {text} (bracket)"
        if self.disproved:
            return f"{text} (below the bound, which disproves it)"
        text += " (exact)" * (self.against == "exact")
        return text if self.reliable else f"{text} (unreliable bound)"


def regret(cost: Estimate, optimum: Optimum, kind: Kind) -> Regret:
    """Return the ratio or the difference of `cost` and `optimum`, with a 95% interval.

    The cost is compared with the exact optimum if that is known, and else with the lower bound. The
    statistical errors of the two add in quadrature. The optimum's systematic error then widens the
    interval by its full amount.
    """
    if optimum.is_bracket and optimum.attained is not None:
        lower = dataclasses.replace(optimum, is_bracket=False)
        upper = dataclasses.replace(
            lower, value=optimum.attained, stderr=optimum.attained_stderr, doubt=0.0
        )
        most, least = regret(cost, lower, kind), regret(cost, upper, kind)
        return dataclasses.replace(most, low=least.low, against="bracket", least=least.value)
    against: Literal["exact", "bound"] = "bound" if optimum.exact is None else "exact"
    optimum = reference(optimum)
    best, doubt = optimum.value, optimum.doubt
    optimum_error = _Z_95 * optimum.stderr * (abs(cost.value) / best if kind == "ratio" else 1)
    low = cost.value - float(np.hypot(cost.value - cost.low, optimum_error))
    high = cost.value + float(np.hypot(cost.high - cost.value, optimum_error))
    if kind == "difference":
        ends = low - best - doubt, high - best + doubt
        return Regret(cost.value - best, *ends, kind, optimum.reliable, against=against)
    with np.errstate(all="ignore"):  # If the optimum may be zero, the ratio has no limit.
        ratios = np.divide.outer([low, high], [max(best - doubt, 0.0), best + doubt])
    ratio = cost.value / best
    ends = _positive_lower_end(ratio, float(np.nanmin(ratios))), float(np.nanmax(ratios))
    return Regret(ratio, *ends, kind, optimum.reliable, against=against)


def _positive_lower_end(ratio: float, low: float) -> float:
    """Raise the lower end of a positive ratio's interval, so that it stays above 0.

    The same relative error is applied to the ratio's reciprocal, which hardly changes a narrow
    interval. No policy beats the optimum, so the true ratio is at least 1. The end is never raised
    beyond 1, and so the interval covers the truth exactly as often as before.
    """
    if not (ratio > 0 and np.isfinite(low)):
        return low
    return max(low, min(ratio / (2 - low / ratio), 1.0))


def regret_kind(task: Task, optimum: Optimum) -> Kind:
    """Choose how to report regret: as a "ratio", or as a "difference" if the optimum is too small.

    A ratio needs an optimum above a hundredth of the task's typical cost. The typical cost is
    the temperature 1/β = 2·control_weight·diffusion or, without noise, a small fraction of the
    terminal cost at the start. A reliable optimum must also be over 20 standard errors above 0.
    """
    optimum = reference(optimum)
    typical = TaskInfo(task).cost_scale  # This is 0 without noise.
    if not typical:
        model = Model(task)
        at_starts = model.terminal(model.starts(np.random.default_rng(0), 16)).value
        typical = max(1e-4 * np.abs(at_starts).mean(), 1e-30)
    # Within 20 standard errors of zero, the optimum's error would distort a ratio by over 10%.
    threshold = max(typical / 100, 20 * optimum.stderr if optimum.reliable else 0)
    return "ratio" if optimum.value > threshold else "difference"


def optimum_upper_bound(task: Task, costs: np.ndarray, variates: np.ndarray) -> float:
    """Return a high-confidence upper bound on the true optimal cost F, from a policy's episodes.

    `costs` and `variates` hold each episode's cost and control variate. Under any policy,
    exp(−β·(cost + variate)) has the mean exp(−β·F), where β is the task's inverse temperature.
    So for a fixed start, Markov's inequality bounds how far the sample mean can fall below F by
    chance, however skewed the costs are. The result is the lower of that bound and one from
    Student's t. With a random start, F varies between episodes, and only the second applies. On a
    task that is not matched, F does not exist, so only the second applies there too.
    """
    count, cost = len(costs), adjusted_mean(costs, variates)
    markov_margin = -np.log(_FALSE_ALARM_RATE) / (count * task.beta)
    if not TaskInfo(task).is_matched:
        # The episodes may all have missed a rare, costly failure, and there is no 1/β to weigh it.
        markov_margin = -np.log(_FALSE_ALARM_RATE) * np.abs(costs).max() / count
    student_margin = (
        stdtrit(count - 1, 1 - _FALSE_ALARM_RATE) * cost.stderr if count > 1 else np.inf
    )
    by_student = cost.value + student_margin + markov_margin
    has_identity = TaskInfo(task).is_matched and not callable(task.start)
    by_markov = np.mean(costs + variates) + markov_margin if has_identity else np.inf
    return float(min(by_student, by_markov))


def is_disproved(task: Task, optimum: Optimum, upper_bound: float) -> bool:
    """Return whether an `upper_bound` on the true optimum shows `optimum` to be too high.

    The gap must exceed the error allowed to a reliable optimum: both 1% and five standard errors.
    """
    return upper_bound < optimum.value - max(one_percent(task, optimum.value), 5 * optimum.stderr)


def disproof_message(who: str, cost: float, optimum: Optimum) -> str:
    """Return the warning for a policy, named `who`, whose cost is clearly below the optimum."""
    return (
        f"{who} costs {format_number(cost, 4)}, clearly below the bound of "
        f"{format_number(optimum.value, 4)}, which disproves it. "
        "The solver can miss a narrow feature of a plain function: "
        "give it as a built-in part"
    )


def mark_unreliable(optimum: Optimum, reason: str) -> Optimum:
    """Return a copy of a disproved `optimum` that is marked as unreliable for `reason`.

    The exact optimum is no lower than the bound, so it is disproved too, and is dropped.
    """
    return dataclasses.replace(
        optimum, reliable=False, reason=reason, exact=None, exact_error=0.0, is_bracket=False
    )
