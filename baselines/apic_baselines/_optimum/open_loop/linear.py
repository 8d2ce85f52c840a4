"""The exact open-loop optimum of a linear-quadratic task, whether or not the actions' limit binds.

The noise adds the same cost to every protocol. What remains is the cost of the mean path, which is
a convex quadratic in the actions.
"""

import numpy as np

from apic_baselines._optimum.averaging import Mean
from apic_baselines._optimum.even_starts import even_starts, mean_over_starts
from apic_baselines._optimum.exact import quadratic
from apic_baselines._optimum.exact.base import typical_paths
from apic_baselines._optimum.exact.linear_form import LinearForm, Stage
from apic_baselines._optimum.linear_quadratic import Quadratic
from apic_baselines._optimum.open_loop.descent import descend
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._optimum.policies import PlanPolicy
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import one_percent
from apic_baselines._optimum.unsuited import Unsuited

_STARTS = 2**12  # They locate the mean start. The cost's error is of second order in the mean's.
_MOST_STORED = 2**26  # The entries of all steps' matrices, which then take 512 MB.
_EVALUATIONS = 3000
_CONVERGED_PERCENT = 1e-5  # Descent ends when it gains less than this, in percent of the cost.


def solve(problem: Problem) -> Protocol:
    """Return the optimal protocol, or raise `Unsuited` if the task is not linear-quadratic."""
    form, task = LinearForm(problem), problem.model.task
    laws = quadratic.recursion(form, task.n_steps)[0].plans[:, 0]  # This proves the convexity.
    if task.n_steps * form.stage(0).cost.curvature.size > _MOST_STORED:
        raise Unsuited("the matrices of all the steps would take too much memory")
    stages = [form.stage(k) for k in range(task.n_steps)]
    start = even_starts(problem, _STARTS).mean(0) - form.origin

    # Without a limit, the best protocol is what the best feedback law does along the mean path.
    z, plan = start, np.empty((task.n_steps, task.action_size))
    for k, stage in enumerate(stages):
        plan[k] = np.clip(laws[k] @ np.append(z, 1), -1, 1)
        z = stage.shift + stage.matrix @ np.append(z, plan[k])
    unfinished = 0.0
    if np.abs(plan).max() >= 1:
        found = descend(
            lambda plan: _cost_and_slope(stages, form.terminal, start, plan),
            plan,
            _EVALUATIONS,
            lambda cost: _CONVERGED_PERCENT * one_percent(task, cost),
        )
        plan, unfinished = found.plan, found.late_gain

    mean = cost_of(problem, form, plan)
    x, actions, _ = typical_paths(problem, PlanPolicy(plan))
    error = form.error_along(x, actions) + unfinished + 3 * mean.stderr
    error += quadratic.ROUNDING * abs(mean.value)
    if not error <= one_percent(task, mean.value):
        raise Unsuited("the closed form did not come within 1%")
    return Protocol(plan, mean.value, 0.0, float(error), is_exact=True)


def cost_of(problem: Problem, form: LinearForm, plan: np.ndarray) -> Mean:
    """Return the mean cost of the actions (n, m), over the noise and the starts."""
    cost, size = form.terminal, len(form.origin)
    for k in reversed(range(len(plan))):
        both, v = form.stage(k).followed_by(form.before_noise(cost)), np.pad(plan[k], (size, 0))
        slope = both.slope + both.curvature @ v
        cost = Quadratic(both.at(v), slope[:size], both.curvature[:size, :size])
    return mean_over_starts(problem, lambda x: cost.at(x - form.origin))


def _cost_and_slope(
    stages: list[Stage], terminal: Quadratic, z: np.ndarray, plan: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the cost of the mean path from the offset z, and its gradient in the actions."""
    cost, slopes = 0.0, []
    for stage, action in zip(stages, plan, strict=True):
        v = np.concatenate([z, action])
        slopes.append(stage.cost.slope + stage.cost.curvature @ v)
        cost += stage.cost.level + (stage.cost.slope + slopes[-1]) @ v / 2
        z = stage.shift + stage.matrix @ v
    costate, gradient = terminal.slope + terminal.curvature @ z, np.empty(plan.shape)
    for k in reversed(range(len(plan))):
        total = slopes[k] + costate @ stages[k].matrix
        costate, gradient[k] = total[: len(z)], total[len(z) :]
    return float(cost + terminal.at(z)), gradient
