"""A step of the task under relaxed actions, which can be differentiated for any actuator.

A relaxed action is a vector of the length of the `ActionSet`'s scores. For continuous actions it is
the action. For discrete ones it holds a weight for each choice, and has their mean velocity and
cost. Every true action is a relaxed one, so a minimum over relaxed actions is still a lower bound.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics

# This keeps an action off its limit, where the derivative of the env's clip is halved.
_INSIDE = 1 - 1e-6


def decide(task: Task, scores: Array) -> Array:
    """Return the true actions that scores (w, B) select, in the relaxed form."""
    if n_choices := TaskInfo(task).action_set.n_choices:
        return jax.nn.one_hot(scores.argmax(0), n_choices, dtype=scores.dtype, axis=0)
    return project(task, scores)


def inside(task: Task, relaxed: Array) -> Array:
    """Move continuous actions just off their limit, without losing the gradient there."""
    return relaxed if TaskInfo(task).action_set.n_choices else _INSIDE * relaxed


def project(task: Task, vectors: Array) -> Array:
    """Return the relaxed actions that are nearest to `vectors`, (w, B)."""
    if not TaskInfo(task).action_set.n_choices:
        return jnp.clip(vectors, -_INSIDE, _INSIDE)
    # The projection on the simplex subtracts the threshold at which the positive parts sum to 1.
    vectors -= vectors.max(0)
    sums = jnp.cumsum(-jnp.sort(-vectors, 0), 0)
    threshold = ((sums - 1) / jnp.arange(1, len(vectors) + 1, dtype=sums.dtype)[:, None]).max(0)
    return jnp.maximum(vectors - threshold, 0)


def effect(task: Task, t: Array, x: Batch, drift: Batch, relaxed: Array) -> tuple[Batch, Values]:
    """Return the velocity under relaxed actions (w, B), with the drift, and the step's cost."""
    info = TaskInfo(task)

    def of_actions(actions: Array) -> tuple[Batch, Values]:
        control = info.control_for(actions)
        move = dynamics.control_move(task, t, x, control)
        return move, dynamics.step_costs(task, t, x, control).cost

    if (choices := info.action_set.choices) is None:
        move, cost = of_actions(relaxed)
    else:
        moves, costs = jax.vmap(of_actions)(choices.T[..., None] + jnp.zeros_like(x[0, 0]))
        move, cost = jnp.sum(relaxed[:, None, None] * moves, 0), jnp.sum(relaxed * costs, 0)
    return drift + move / task.dt, cost


def landing(task: Task, x: Batch, velocity: Batch, noise: Batch | float = 0.0) -> Batch:
    """Return the end of a step with this velocity and this standard normal noise."""
    kick = jnp.broadcast_to(dynamics.kick_widths(task) * noise, x.shape)
    return dynamics.advance(task, 0.0, x, kick, velocity)
