"""Converting between actions and the control that each particle feels, for any actuator.

Pictures, records and a user's `Controller` speak of a control (N, d) on each particle. For `Force`
that is the action times `max_control`. Another actuator may be unable to apply a given control, and
then takes the action that comes nearest to it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.actuators import Force, action_set_of
from apic_gym._core.task import Task
from apic_gym._core.types import Batch
from apic_gym._xla.kernels import kernel, on_device

_ITERATIONS = 8  # Of Gauss-Newton. Each limit that an entry meets may take two more.
_INSIDE = 0.9999  # Keeps an action off its limit, where the derivative of the clip is halved.
_LONGEST_STEP = 0.5  # In any entry of the action, so that an angle cannot overshoot by a turn.


def particle_controls(task: Task, t: ArrayLike, x: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return the controls (N, d, B) that actions (m, B) apply at the positions x and times t."""
    if isinstance(task.actuator, Force):  # This needs no JAX, and callers use it at every step.
        return Force._control(task.actuator, task, actions)
    return np.asarray(_particle_controls(*on_device((task, t, x, actions))))


def nearest_actions(task: Task, t: ArrayLike, x: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Return the actions (m, B) that come nearest to applying the controls (N, d, B) at x."""
    # Controllers call this at every step, and Equinox takes 0.1 ms to bind a module's method.
    if (actions := type(task.actuator)._nearest_actions(task.actuator, task, controls)) is not None:
        return actions
    return np.asarray(_nearest_actions(*on_device((task, t, x, controls))))


def _applied(task: Task, t: ArrayLike, x: Batch, actions: Array) -> Batch:
    return task.actuator._particle_controls(task, t, x, task.actuator._control(task, actions))


_particle_controls = kernel()(_applied)


@kernel()
def _nearest_actions(task: Task, t: Array, x: Batch, controls: Batch) -> Array:
    def nearest(t: Array, x: Array, wanted: Array) -> Array:
        def miss(action: Array) -> Array:
            return (_applied(task, t, x[..., None], action[:, None])[..., 0] - wanted).ravel()

        choices = action_set_of(task).choices
        options = _gauss_newton(miss, task.action_size) if choices is None else jnp.array(choices.T)
        return options[jax.vmap(lambda action: jnp.sum(miss(action) ** 2))(options).argmin()]

    return jax.vmap(nearest, -1, -1)(jnp.broadcast_to(t, x.shape[-1]), x, controls)


def _gauss_newton(miss: Any, size: int) -> Array:
    """Return the iterates, from the action 0, of a search for the least |miss(action)|²."""

    def improve(action: Array, _: None) -> tuple[Array, Array]:
        jacobian, error = jax.jacfwd(miss)(_INSIDE * action), miss(action)
        is_stuck = (jnp.abs(action) >= 1) & (action * (error @ jacobian) < 0)  # At its limit.
        change = -jnp.linalg.lstsq(jnp.where(is_stuck, 0, jacobian), error, 1e-3)[0]
        change = jnp.nan_to_num(change / jnp.maximum(jnp.abs(change).max() / _LONGEST_STEP, 1))
        return jnp.clip(action + change, -1, 1), action

    return jax.lax.scan(improve, jnp.zeros(size, jnp.float32), length=_ITERATIONS + 1)[1]
