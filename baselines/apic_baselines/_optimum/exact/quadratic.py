"""The value function of a linear-quadratic task whose limit on the actions does not bind.

Riccati's recursion runs in the env's own actions, so it serves any actuator whose velocity is
linear in the action and whose cost is quadratic. Additive noise does not change the optimal
actions. A step only adds tr(P·Σ)/2, for the noise's covariance Σ and the Hessian P of the
cost-to-go.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.exact import programme, tables
from apic_baselines._optimum.exact.base import ExactSolution, ValueFunction, typical_paths
from apic_baselines._optimum.exact.linear_actuators import (
    LinearActuator,
    check_linear,
    linear_actuator,
)
from apic_baselines._optimum.linear_quadratic import Quadratic, TaylorExpansion
from apic_baselines._optimum.methods import closed_form
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.policies import matched_counterpart
from apic_baselines._optimum.probes import error_along_paths
from apic_baselines._optimum.problem import NO_STOP, Problem, check_needs
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics

_CHECKPOINTS = 4  # The later steps at which a state's planned action is checked against the limit.
# The limit binds if clipping may cost this share of the optimum, or of a state's cost-to-go.
_BINDING_FROM_START, _BINDING_FROM_STATE = 1e-3, 5e-3
_ROUNDING = 1e-5  # The relative error of a quadratic that was expanded in single precision.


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
        return cost, jnp.where(is_free, loss + _ROUNDING * jnp.abs(cost), jnp.inf)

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
    model, task, settings = problem.model, problem.model.task, closed_form.ClosedFormSettings()
    check_needs(problem, [NO_STOP])
    info, probing = TaskInfo(task), problem
    if not info.is_matched:  # The drift and the costs are examined under a free force.
        probing = dataclasses.replace(problem, model=Model(matched_counterpart(task)))
    if info.is_scaled_force and (idle := closed_form.constant_cost(probing, settings)):
        return ExactSolution(
            Idle(), lambda x: np.full(len(x), idle.value), idle.doubt, "closed form"
        )
    taylor = closed_form.exact_expansion(probing, settings)
    actuator = linear_actuator(model, probing.probes.all, problem.rng)
    mobility = np.broadcast_to(task.mobility, task.shape)
    function, first = _recursion(taylor, actuator, (2 * info.diffusions * mobility).ravel())

    def at_starts(x: np.ndarray) -> np.ndarray:
        return first.at(x - taylor.origin)

    x, actions, _ = typical_paths(problem, function)
    check_linear(model, actuator, x, actions)
    size, laws = abs(at_starts(x[:, 0]).mean()), function.plans[:, 0]
    wanted = np.matmul(laws[..., :-1], (x[:, :-1] - taylor.origin).transpose(1, 2, 0))
    wanted = np.moveaxis(wanted + laws[..., -1:], -1, 0)
    clipping = float(_clipping_losses(wanted, function.prices[:, 0]).sum(1).mean())
    if not clipping <= _BINDING_FROM_START * size:
        raise Unsuited("the limit on the actions binds")
    controls = actions @ actuator.matrix.T / (task.dt * probing.model.nonzero_kick_scales)
    error = clipping + error_along_paths(probing.model, taylor.fields, x, controls, problem.rng)
    return ExactSolution(function, at_starts, error + _ROUNDING * size, "closed form")


class _Step(NamedTuple):
    """One step of the solution.

    Attributes:
        later: the expected cost-to-go after it, as a function of where it would end without noise.
        law, closed_loop: affine maps from (z, 1) to the optimal action, and to that end.
        price: the most that a unit error in the action costs.
    """

    later: Quadratic
    law: np.ndarray
    closed_loop: np.ndarray
    price: float


def _recursion(
    taylor: TaylorExpansion, actuator: LinearActuator, variance_rates: np.ndarray
) -> tuple[Riccati, Quadratic]:
    """Return the value function, and the optimal cost as a function of the start's offset."""
    task, size = taylor.task, len(taylor.origin)
    n, cost = task.n_steps, taylor.terminal
    checkpoints = np.linspace(0, n - 1, 1 + _CHECKPOINTS).astype(int)[1:]
    plans = np.zeros((n, 1 + _CHECKPOINTS, actuator.matrix.shape[1], size + 1), np.float32)
    ahead, laters, prices = np.zeros(plans.shape[1:])[1:], [], np.zeros(n)
    for k in reversed(range(n)):
        noise_cost = task.dt * variance_rates @ np.diag(cost.curvature) / 2
        step, cost = _step_back(taylor, actuator, k, cost._replace(level=cost.level + noise_cost))
        ahead = ahead @ np.vstack([step.closed_loop, np.eye(size + 1)[-1]])
        ahead[checkpoints == k] = step.law
        plans[k], prices[k] = (step.law, *ahead), step.price
        laters.append(step.later)
    prices = np.column_stack([prices, np.tile(prices[checkpoints], (n, 1))])
    levels, slopes, curvatures = map(np.array, zip(*laters[::-1], strict=True))
    return Riccati(taylor.origin, levels, slopes, curvatures, plans, prices), cost


def _step_back(
    taylor: TaylorExpansion, actuator: LinearActuator, k: int, later: Quadratic
) -> tuple[_Step, Quadratic]:
    """Minimise over the action of step k, and return that step and the cost-to-go before it."""
    row, dt, inputs = k % len(taylor.drift), taylor.task.dt, actuator.matrix
    jacobian, shift = taylor.step.state_jacobian[row], dt * taylor.drift[row] + actuator.shift
    coupling = inputs.T @ later.curvature
    hessian = actuator.cost.curvature + coupling @ inputs
    eigenvalues = np.linalg.eigvalsh(hessian)
    if not eigenvalues.min() > 0:
        raise Unsuited("only the limit on the actions bounds the cost")
    pull = actuator.cost.slope + inputs.T @ later.slope
    gain, bias = -np.linalg.solve(hessian, coupling), -np.linalg.solve(hessian, pull)
    # The least cost, as a function of where the step would end under the action 0.
    best = Quadratic(
        later.level + actuator.cost.level + pull @ bias / 2,
        later.slope + coupling.T @ bias,
        later.curvature + coupling.T @ gain,
    )
    running, curvature = taylor.running_at(row), jacobian.T @ best.curvature @ jacobian
    before = Quadratic(
        best.at(shift) + dt * running.level,
        jacobian.T @ (best.slope + best.curvature @ shift) + dt * running.slope,
        (curvature + curvature.T) / 2 + dt * running.curvature,
    )
    law = np.column_stack([gain @ jacobian, gain @ shift + bias])
    closed_loop = np.column_stack([jacobian, shift]) + inputs @ law
    return _Step(later, law, closed_loop, eigenvalues.max() / 2), before


def _clipping_losses(actions: Array | np.ndarray, prices: Array | np.ndarray) -> Array:
    """Return the most that clipping each of the optimal `actions`, (…, m), adds to the cost."""
    xp = actions.__array_namespace__()
    return prices * xp.sum(xp.maximum(xp.abs(actions) - 1, 0) ** 2, -1)
