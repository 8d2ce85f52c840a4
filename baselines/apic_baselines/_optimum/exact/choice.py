"""Choosing a method for the exact optimum, and averaging its result over the task's starts."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from apic_baselines._optimum.averaging import mean_of
from apic_baselines._optimum.even_starts import mean_over_starts
from apic_baselines._optimum.exact import programme, quadratic, sums, tables
from apic_baselines._optimum.exact.base import ExactSolution, typical_paths
from apic_baselines._optimum.guides.base import Guide, Uncontrolled
from apic_baselines._optimum.plans import search_plans
from apic_baselines._optimum.policies import idle_policy
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import one_percent
from apic_baselines._optimum.time_step import time_step_warning
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import DivergenceError
from apic_gym._interface import TaskInfo

_PROMISED_ERROR = 0.002
_CHANCE_MARGIN = 5  # In standard errors. Costs are skewed, so three would be exceeded too often.


@dataclasses.dataclass(frozen=True)
class ExactOptimum:
    """The least expected cost of any policy, or None if it is not known.

    Attributes:
        error: how far it may be off.
        account: how it was found, or why it is not known.
        attained, attained_stderr: the measured cost of the policy that was found with it.
        warning: if the task is not matched, the message for the user if dt is too long.
    """

    value: float | None
    error: float = 0.0
    account: str = ""
    attained: float | None = None
    attained_stderr: float = 0.0
    warning: str = ""

    def agrees_with(self, other: "ExactOptimum") -> bool:
        """Return whether `other` has this value, and is about as precise."""
        if self.value is None or other.value is None:
            return False
        allowed = 2 * max(self.error, _PROMISED_ERROR / 2 * abs(self.value))
        return max(abs(other.value - self.value), other.error) <= allowed


def solve(
    problem: Problem, guide: Callable[[], Guide]
) -> tuple[ExactOptimum, ExactSolution | None]:
    """Return the exact optimum and its solution, or the reason why it is not known and None.

    `guide` returns a nearly optimal feedback law, whose paths show where to put a grid. It is
    called only once a method is known to apply, since it can take minutes on a large task. It is
    not called for a task that is not matched.
    """
    try:
        solution = _first_solution(problem, guide)
    except (Unsuited, DivergenceError) as reason:
        return ExactOptimum(None, account=str(reason)), None
    mean = mean_over_starts(problem, solution.at_starts)
    error = solution.error + 3 * mean.stderr
    if not error <= one_percent(problem.model.task, mean.value):
        return ExactOptimum(None, account=f"{solution.method} did not come within 1%"), None
    attained = mean.value + max(solution.excess.value, 0), solution.excess.stderr
    warning = ""
    if not TaskInfo(problem.model.task).is_matched:  # Otherwise the lower bound has checked dt.
        warning = time_step_warning(problem.model, idle_policy(problem.model), problem.rng)
    return ExactOptimum(mean.value, float(error), solution.method, *attained, warning), solution


def _first_solution(problem: Problem, guide: Callable[[], Guide]) -> ExactSolution:
    """Solve by Riccati's recursion, or else block by block, or else by dynamic programming."""
    model = problem.model
    with contextlib.suppress(Unsuited):
        return quadratic.solve(problem)
    with contextlib.suppress(Unsuited):
        return sums.solve(problem, guide)
    if model.size > programme.MOST_COORDINATES:
        raise Unsuited(
            f"it has more than {programme.MOST_COORDINATES} coordinates that cannot be solved "
            "apart, and is not linear-quadratic with actions that stay within their limit"
        )
    if not TaskInfo(model.task).is_matched:
        return _around_plans(problem)
    paths, free = (typical_paths(problem, each).paths for each in (guide(), Uncontrolled()))
    starts = model.starts(problem.rng, programme.EPISODES)
    paths, free = (x.reshape(-1, model.size) for x in (paths, free))
    return tables.solve(problem, starts, paths, programme.extended(programme.bounds(paths), free))


def _around_plans(problem: Problem) -> ExactSolution:
    """Solve by dynamic programming, with a first grid that covers the paths of open-loop plans.

    Without feedback those paths spread widely, so later grids need only hold the noise-free one.
    """
    model = problem.model
    problem.report("searching for open-loop plans")
    found, free = search_plans(model, problem.rng), typical_paths(problem, idle_policy(model)).paths
    starts = model.starts(problem.rng, programme.EPISODES)
    box = programme.bounds(starts, found.route, found.paths.reshape(-1, model.size))
    box = programme.extended(box, np.concatenate([found.others, free]).reshape(-1, model.size))
    solution = tables.solve(problem, starts, np.concatenate([starts, found.route]), box)
    planned, best = mean_of(found.costs), mean_of(solution.at_starts(starts))
    margin = _CHANCE_MARGIN * np.hypot(planned.stderr, best.stderr) + solution.error
    if best.value - planned.value > margin + one_percent(model.task, best.value):
        raise Unsuited("an open-loop plan costs less than the grids allow, so they miss a feature")
    return solution
