"""Recognising an actuator whose velocity is linear in the action, and whose cost is quadratic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.linear_quadratic import Quadratic
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.probes import fields_match
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, kernel

_TOLERANCE = 1e-4  # The relative rounding error of an expansion in single precision.


class LinearActuator(NamedTuple):
    """An action a moves the flat positions by shift + matrix·a in one step, and costs `cost(a)`."""

    shift: np.ndarray
    matrix: np.ndarray
    cost: Quadratic


def linear_actuator(model: Model, probes: np.ndarray, rng: np.random.Generator) -> LinearActuator:
    """Expand the task's actuator about the action 0, or raise `Unsuited` if that is not exact.

    The expansion is checked with random actions at the flat positions `probes`, at every step.
    """
    task = model.task
    if TaskInfo(task).action_set.n_choices:
        raise Unsuited("its actions are discrete")
    derivatives = jax.device_get(_expand(model.device_task, model.batch(probes[:1])))
    shift, matrix, *cost = (np.asarray(each, float) for each in derivatives)
    found = LinearActuator(shift, matrix, Quadratic(*cost))
    actions = rng.uniform(-1, 1, (len(probes), 1, task.action_size))
    check_linear(model, found, probes[:, None], actions)
    return found


def check_linear(model: Model, found: LinearActuator, x: np.ndarray, actions: np.ndarray) -> None:
    """Raise `Unsuited` unless the expansion holds for positions and actions, (P, n or 1, …)."""
    if TaskInfo(model.task).is_scaled_force:
        return
    for k, t in enumerate(model.times(model.task.n_steps).astype(np.float32)):
        batch, rows = model.batch(x[:, k % x.shape[1]]), actions[:, k % actions.shape[1]]
        moves, costs = jax.device_get(step_effects(model.device_task, t, batch, np.float32(rows.T)))
        expected = found.shift + rows @ found.matrix.T, found.cost.at(rows)
        if not fields_match((moves.T, costs), expected, _TOLERANCE, (0, 0)):
            raise Unsuited("its actuator is not linear, with a quadratic cost")


def _effect(task: Task, t: Array, x: Batch, actions: Array) -> tuple[Array, Values]:
    """Return the flat displacement (N·d, B) that the actions add to a step, and their cost."""
    control = TaskInfo(task).control_for(actions)
    move = dynamics.control_move(task, t, x, control)
    return move.reshape(-1, x.shape[-1]), dynamics.step_costs(task, t, x, control).control_cost


step_effects = kernel()(_effect)


@kernel()
def _expand(task: Task, x: Batch) -> tuple[Array, ...]:
    def move(action: Array) -> Array:
        return _effect(task, jnp.float32(0), x, action[:, None])[0][:, 0]

    def cost(action: Array) -> Array:
        return _effect(task, jnp.float32(0), x, action[:, None])[1][0]

    zero = jnp.zeros(task.action_size, x.dtype)
    slope, curvature = jax.grad(cost)(zero), jax.hessian(cost)(zero)
    return move(zero), jax.jacfwd(move)(zero), cost(zero), slope, curvature
