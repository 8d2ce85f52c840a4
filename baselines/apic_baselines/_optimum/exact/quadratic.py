"""The value function of a linear-quadratic task whose limit on the control does not bind.

The optimal feedback law is the same as for the lower bound F. Only the price of the noise differs,
since a policy cannot narrow it: a step adds tr(P·Σ)/2, for the noise's covariance Σ and the Hessian
P of the cost-to-go.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.exact import programme, tables
from apic_baselines._optimum.exact.base import ExactSolution, ValueFunction, typical_paths
from apic_baselines._optimum.guides.tracking import Tracking
from apic_baselines._optimum.linear_quadratic import TaylorExpansion
from apic_baselines._optimum.methods import closed_form
from apic_baselines._optimum.model import States
from apic_baselines._optimum.probes import approximation_error
from apic_baselines._optimum.problem import Problem, check_needs
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics

_CHECKPOINTS = 4  # The later steps at which a state's planned control is checked against the limit.
# The limit binds if clipping may cost this share of the optimum, or of a state's cost-to-go.
_BINDING_FROM_START, _BINDING_FROM_STATE = 1e-3, 5e-3
_ROUNDING = 1e-5  # The relative error of a quadratic that was expanded in single precision.


class Riccati(ValueFunction):
    """A quadratic cost-to-go with linear feedback, in the offset z of the positions from `origin`.

    Attributes:
        levels, slopes, curvatures: for each step, the expected cost-to-go after it, as a function
            of where it would end without noise: level + slope·z + z·curvature·z/2.
        plans: for each step, affine maps from (z, 1) to the optimal control, and then to the mean
            control at each later checkpoint, (n, 1 + checkpoints, N·d, N·d + 1).
        prices: the most that a unit error in the control costs, at each step and at each
            checkpoint, (n, 1 + checkpoints).
    """

    origin: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    plans: np.ndarray
    prices: np.ndarray

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        control = self._planned_controls(k, x, 1)[:, 0].T.reshape(x.shape)
        return jnp.clip(TaskInfo(task).actions_for(control), -1, 1)

    def cost_after(self, task: Task, k: Array, x: Batch, actions: Array) -> tuple[Values, Values]:
        t, control = dynamics.time_of(task, k), TaskInfo(task).control_for(actions)
        end = dynamics.step_end(task, t, x, dynamics.drift(task, t, x), control, 0 * x)
        z = self._offsets(end)
        level, slope, curvature = (
            jnp.asarray(rows)[k] for rows in (self.levels, self.slopes, self.curvatures)
        )
        later = level + jnp.sum((slope + jnp.sum(curvature * z[:, None], 2) / 2) * z, 1)
        cost = dynamics.step_costs(task, t, x, control).cost + later

        steps_left, upcoming = task.n_steps - 1 - k, jnp.minimum(k + 1, task.n_steps - 1)
        planned = self._planned_controls(upcoming, end, 1 + _CHECKPOINTS)
        now = self._planned_controls(k, x, 1)
        loss = _clipping_losses(task, planned, jnp.asarray(self.prices)[upcoming]).mean(1)
        loss = (
            steps_left * loss + _clipping_losses(task, now, jnp.asarray(self.prices)[k, :1])[:, 0]
        )
        is_free = loss <= _BINDING_FROM_STATE * jnp.abs(cost)
        return cost, jnp.where(is_free, loss + _ROUNDING * jnp.abs(cost), jnp.inf)

    def covering(self, problem: Problem, states: States) -> ValueFunction:
        if problem.model.size > programme.MOST_COORDINATES:
            return self
        return tables.covering_tables(problem, states, self.origin[None])

    def _offsets(self, x: Batch) -> Array:
        return x.reshape(-1, x.shape[-1]).T - self.origin

    def _planned_controls(self, k: Array, x: Batch, count: int) -> Array:
        """Apply the first `count` of each state's plans, which gives (B, count, N·d)."""
        plans = jnp.asarray(self.plans)[k, :count]
        return jnp.sum(plans[..., :-1] * self._offsets(x)[:, None, None], 3) + plans[..., -1]


class Idle(ValueFunction):
    """The value function of a task whose costs are constant, so that no control is the best."""

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        return jnp.zeros((task.action_size, x.shape[-1]), x.dtype)

    def cost_after(self, task: Task, k: Array, x: Batch, actions: Array) -> tuple[Values, Values]:
        costs = dynamics.step_costs(task, 0.0, x, TaskInfo(task).control_for(actions))
        later = (task.n_steps - 1 - k) * costs.running_cost + dynamics.terminal_cost(task, x)
        return costs.cost + later, jnp.zeros_like(later)

    def covering(self, problem: Problem, states: States) -> ValueFunction:
        return self


def solve(problem: Problem) -> ExactSolution:
    """Solve a task that is linear-quadratic, or has constant costs.

    Raises `Unsuited` for any other task, and if `max_control` limits the optimal control.
    """
    model, task = problem.model, problem.model.task
    check_needs(problem, closed_form.NEEDS)
    if idle := closed_form.constant_cost(problem, closed_form.ClosedFormSettings()):
        return ExactSolution(
            Idle(), lambda x: np.full(len(x), idle.value), idle.doubt, "closed form"
        )
    taylor = closed_form.exact_expansion(problem, closed_form.ClosedFormSettings())
    costs, guide, stiffnesses = taylor.solve()
    noise_costs = np.sum(stiffnesses - 1, 1) / (2 * task.beta)
    beyond_bound = noise_costs - np.log(stiffnesses).sum(1) / (2 * task.beta)
    later = np.append(np.cumsum(beyond_bound[::-1])[::-1], 0)  # The excess over F from each step.
    prices = task.control_weight / 2 * task.dt * stiffnesses.max(1)

    def at_starts(x: np.ndarray) -> np.ndarray:
        return costs[0].at(x - taylor.origin) + later[0]

    episodes = typical_paths(problem, guide)
    size = abs(at_starts(episodes.paths[:, 0]).mean())
    clipping = float(_clipping_losses(task, episodes.controls, prices).sum(1).mean())
    if not clipping <= _BINDING_FROM_START * size:
        raise Unsuited("max_control limits the optimal control")
    levels, slopes, curvatures = map(np.array, zip(*costs[1:], strict=True))
    checkpoints = np.linspace(0, task.n_steps - 1, 1 + _CHECKPOINTS).astype(int)[1:]
    function = Riccati(
        origin=taylor.origin,
        levels=levels + later[1:] + noise_costs,
        slopes=slopes,
        curvatures=curvatures,
        plans=_plans(taylor, guide, checkpoints),
        prices=np.column_stack([prices, np.tile(prices[checkpoints], (task.n_steps, 1))]),
    )
    error = clipping + approximation_error(model, taylor.fields, guide, problem.rng)
    return ExactSolution(function, at_starts, error + _ROUNDING * size, "closed form")


def _clipping_losses(task: Task, controls: Array | np.ndarray, prices: Array | np.ndarray) -> Array:
    """Return the most that clipping each of the optimal `controls`, (…, N·d), adds to the cost."""
    xp = controls.__array_namespace__()
    return prices * xp.sum(xp.maximum(xp.abs(controls) - task.max_control, 0) ** 2, -1)


def _plans(taylor: TaylorExpansion, guide: Tracking, checkpoints: np.ndarray) -> np.ndarray:
    """Return `Riccati.plans`, by chaining the optimally controlled steps up to each checkpoint."""
    task, size = taylor.task, len(taylor.origin)
    plans = np.zeros((task.n_steps, 1 + len(checkpoints), size, size + 1), np.float32)
    later = np.zeros(plans.shape[1:])[1:]
    for k in reversed(range(task.n_steps)):
        row = k % len(taylor.drift)
        law = np.column_stack([-guide.gains[k], guide.controls[k]])
        free = np.column_stack([taylor.step.state_jacobian[row], task.dt * taylor.drift[row]])
        step = free + task.dt * taylor.scales[:, None] * law
        later = later @ np.vstack([step, np.eye(size + 1)[-1]])
        later[checkpoints == k] = law
        plans[k] = law, *later
    return plans
