"""The value function of a linear-quadratic task whose limit on the actions does not bind.

Riccati's recursion runs in the env's own actions, so it serves any actuator whose velocity is
linear and whose cost is quadratic, in the positions and the action. Additive noise does not change
the optimal actions. A step only adds tr(P·Σ)/2, for the noise's covariance Σ and the Hessian P of
the cost-to-go.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.exact import programme, tables
from apic_baselines._optimum.exact.base import ExactSolution, ValueFunction, typical_paths
from apic_baselines._optimum.exact.linear_form import LinearForm, Stage
from apic_baselines._optimum.linear_quadratic import Quadratic
from apic_baselines._optimum.methods import closed_form
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.policies import matched_counterpart
from apic_baselines._optimum.problem import NO_STOP, Problem, check_needs
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics

_CHECKPOINTS = 4  # The later steps at which a state's planned action is checked against the limit.
# The limit binds if clipping may cost this share of the optimum, or of a state's cost-to-go.
_BINDING_FROM_START, _BINDING_FROM_STATE = 1e-3, 5e-3
ROUNDING = 1e-5  # The relative error of a quadratic that was expanded in single precision.


class Riccati(ValueFunction):
    """A quadratic cost-to-go with linear feedback, in the offset z of the positions from `origin`.

    Attributes:
        levels, slopes, curvatures: for each step, the expected cost-to-go after it, as a function
            of where it would end without noise: level + slope·z + z·curvature·z/2.
        plans: for each step, affine maps from (z, 1) to the optimal action, and then to the mean
            action at each later checkpoint, (n, 1 + checkpoints, m, N·d + 1).
        prices: the most that a unit error in the action costs, at each step and at each
            checkpoint, (n, 1 + checkpoints).
    """

    origin: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    plans: np.ndarray
    prices: np.ndarray

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        return jnp.clip(self._planned_actions(k, x, 1)[:, 0].T, -1, 1)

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
        planned = self._planned_actions(upcoming, end, 1 + _CHECKPOINTS)
        now = self._planned_actions(k, x, 1)
        loss = _clipping_losses(planned, jnp.asarray(self.prices)[upcoming]).mean(1)
        loss = steps_left * loss + _clipping_losses(now, jnp.asarray(self.prices)[k, :1])[:, 0]
        is_free = loss <= _BINDING_FROM_STATE * jnp.abs(cost)
        return cost, jnp.where(is_free, loss + ROUNDING * jnp.abs(cost), jnp.inf)

    def covering(self, problem: Problem, states: States) -> ValueFunction:
        if problem.model.size > programme.MOST_COORDINATES:
            return self
        return tables.covering_tables(problem, states, self.origin[None])

    def _offsets(self, x: Batch) -> Array:
        return x.reshape(-1, x.shape[-1]).T - self.origin

    def _planned_actions(self, k: Array, x: Batch, count: int) -> Array:
        """Apply the first `count` of each state's plans, which gives (B, count, m)."""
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

    Raises `Unsuited` for any other task, and if the limit on the actions binds.
    """
    check_needs(problem, [NO_STOP])
    if idle := _without_control(problem):
        return idle
    form = LinearForm(problem)
    function, first = recursion(form, problem.model.task.n_steps)

    def at_starts(x: np.ndarray) -> np.ndarray:
        return first.at(x - form.origin)

    x, actions, _ = typical_paths(problem, function)
    error = form.error_along(x, actions)
    size, laws = abs(at_starts(x[:, 0]).mean()), function.plans[:, 0]
    wanted = np.matmul(laws[..., :-1], (x[:, :-1] - form.origin).transpose(1, 2, 0))
    wanted = np.moveaxis(wanted + laws[..., -1:], -1, 0)
    clipping = float(_clipping_losses(wanted, function.prices[:, 0]).sum(1).mean())
    if not clipping <= _BINDING_FROM_START * size:
        raise Unsuited("the limit on the actions binds")
    return ExactSolution(function, at_starts, error + clipping + ROUNDING * size, "closed form")


def _without_control(problem: Problem) -> ExactSolution | None:
    """Return the solution of a task whose costs are constant, or else None."""
    info = TaskInfo(problem.model.task)
    if not info.is_scaled_force:
        return None
    if not info.is_matched:
        problem = dataclasses.replace(problem, model=Model(matched_counterpart(problem.model.task)))
    idle = closed_form.constant_cost(problem, closed_form.ClosedFormSettings())
    if idle is None:
        return None
    return ExactSolution(Idle(), lambda x: np.full(len(x), idle.value), idle.doubt, "closed form")


class _Step(NamedTuple):
    """One step of the solution.

    Attributes:
        law, closed_loop: affine maps from (z, 1) to the optimal action, and to where the step would
            then end without noise.
        price: the most that a unit error in the action costs.
    """

    law: np.ndarray
    closed_loop: np.ndarray
    price: float


def recursion(form: LinearForm, n: int) -> tuple[Riccati, Quadratic]:
    """Return the value function of n steps, and the optimal cost for each offset of the start.

    Raises `Unsuited` if the cost is not convex in the actions.
    """
    cost, (size, width) = form.terminal, form.stage(0).matrix.shape
    checkpoints = np.linspace(0, n - 1, 1 + _CHECKPOINTS).astype(int)[1:]
    plans = np.zeros((n, 1 + _CHECKPOINTS, width - size, size + 1), np.float32)
    ahead, laters, prices = np.zeros(plans.shape[1:])[1:], [], np.zeros(n)
    for k in reversed(range(n)):
        laters.append(form.before_noise(cost))
        step, cost = _step_back(form.stage(k), laters[-1])
        ahead = ahead @ np.vstack([step.closed_loop, np.eye(size + 1)[-1]])
        ahead[checkpoints == k] = step.law
        plans[k], prices[k] = (step.law, *ahead), step.price
    prices = np.column_stack([prices, np.tile(prices[checkpoints], (n, 1))])
    levels, slopes, curvatures = map(np.array, zip(*laters[::-1], strict=True))
    return Riccati(form.origin, levels, slopes, curvatures, plans, prices), cost


def _step_back(stage: Stage, later: Quadratic) -> tuple[_Step, Quadratic]:
    """Minimise over a step's action, and return that step and the cost-to-go before it."""
    level, slope, curvature = stage.followed_by(later)
    z, a = slice(len(stage.shift)), slice(len(stage.shift), None)
    eigenvalues = np.linalg.eigvalsh(curvature[a, a])
    if not eigenvalues.min() > 0:
        raise Unsuited("only the limit on the actions bounds the cost")
    law = -np.linalg.solve(curvature[a, a], np.column_stack([curvature[a, z], slope[a]]))
    gain, bias = law[:, :-1], law[:, -1]
    hessian = curvature[z, z] + curvature[z, a] @ gain
    before = Quadratic(
        level + slope[a] @ bias / 2, slope[z] + curvature[z, a] @ bias, (hessian + hessian.T) / 2
    )
    closed_loop = np.column_stack([stage.matrix[:, z], stage.shift]) + stage.matrix[:, a] @ law
    return _Step(law, closed_loop, eigenvalues.max() / 2), before


def _clipping_losses(actions: Array | np.ndarray, prices: Array | np.ndarray) -> Array:
    """Return the most that clipping each of the optimal `actions`, (…, m), adds to the cost."""
    xp = actions.__array_namespace__()
    return prices * xp.sum(xp.maximum(xp.abs(actions) - 1, 0) ** 2, -1)
