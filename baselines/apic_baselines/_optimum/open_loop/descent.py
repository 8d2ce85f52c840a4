"""Local minimisation of a protocol's cost: along its gradient, or by random changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A function from a plan (steps, width) to its mean cost, and the gradient of that."""

_PATIENCE = 12  # The iterations over which a gain is measured. L-BFGS often stalls for a few.
_FIRST_STEP = 0.1  # As a share of the size of a typical action.
_MEMORY = 30  # The pairs of L-BFGS. An evaluation costs far more than they do.
_LOW_SUCCESS = 0.93  # A failed change shrinks the next by this, so that one in five succeeds.


class Minimum(NamedTuple):
    """The best plan found, its cost, and what the last few iterations gained."""

    plan: np.ndarray
    cost: float
    late_gain: float = 0.0


def descend(
    objective: Objective,
    plan: np.ndarray,
    evaluations: int,
    tolerance: Callable[[float], float],
    scale: float = 1.0,
) -> Minimum:
    """Minimise by L-BFGS within [−1, 1], until it gains less than `tolerance` of the cost.

    `scale` is the size of a typical action, which may be far below the limit.
    """
    first, slope = objective(plan)
    unit = np.abs(slope).max() * scale / _FIRST_STEP
    best, history = Minimum(plan, first if np.isfinite(first) else np.inf), [first]
    if not (np.isfinite(first + unit) and unit > 0):
        return best

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        trial = scale * y.reshape(plan.shape)
        cost, slope = objective(trial)
        if not np.isfinite(cost + slope.sum()):  # A high cost makes the line search step back.
            return 1.0, 0 * y
        best = Minimum(trial, cost) if cost < best.cost else best
        return (cost - first) / unit, slope.ravel() * scale / unit

    def late_gain() -> float:
        return history[-_PATIENCE:][0] - best.cost

    def check(_: Any) -> None:
        history.append(best.cost)
        if len(history) > _PATIENCE and late_gain() <= tolerance(best.cost):
            raise StopIteration

    options = {
        "maxfun": evaluations,
        "maxiter": evaluations,
        "maxcor": _MEMORY,
        "ftol": 0,
        "gtol": 0,
    }
    bounds = [(-1 / scale, 1 / scale)] * plan.size
    y = plan.ravel() / scale
    result = minimize(
        scaled, y, method="L-BFGS-B", jac=True, bounds=bounds, callback=check, options=options
    )
    has_run_out = result.status == 1
    return best._replace(late_gain=late_gain() if has_run_out else 0.0)


def wander(
    cost: Callable[[np.ndarray], float],
    plan: np.ndarray,
    evaluations: int,
    scale: float | None,
    rng: np.random.Generator,
) -> Minimum:
    """Change random stretches of the plan, and keep each change that helps.

    This sees what a gradient cannot: a stop, a jump in a cost, or a discrete choice. `scale` is the
    size of a typical action. If it is None, each row of the plan marks one discrete choice.
    """
    best, size = Minimum(plan, cost(plan)), _FIRST_STEP
    n, width = plan.shape
    for _ in range(evaluations):
        trial, length = best.plan.copy(), int((n + 1) ** rng.random())
        first = rng.integers(1 - length, n)
        stretch = slice(max(first, 0), first + length)
        if scale is not None:
            trial[stretch] += size * scale * rng.standard_normal(width)
        elif rng.random() < 0.5:
            trial[stretch] = np.eye(width)[rng.integers(width)]
        else:  # Moving choices in time keeps their sum, on which the end of a path depends most.
            trial[stretch] = np.roll(trial[stretch], rng.choice([-1, 1]), 0)
        trial = trial.clip(-1, 1)
        value = best.cost if np.array_equal(trial, best.plan) else cost(trial)
        is_better = value < best.cost
        # While nothing changes the cost, as before a goal is reached, the changes must grow.
        size = min(size * (_LOW_SUCCESS if value > best.cost else _LOW_SUCCESS**-4), 2.0)
        best = Minimum(trial, value) if is_better else best
    return best
