"""The base class of actuators, and `Force`, which is the default one.

An actuator defines what an action does to the particles and what it costs. It first turns an action
into a control. The control then gives the particles a velocity, and has a cost. The noise is no
concern of the actuator's.
"""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.actions import ActionSet
from apic_gym._core.driven import driven_of, expand_driven, select_driven, zero_undriven
from apic_gym._core.formulas import check_numbers, traced_result
from apic_gym._core.mobility import scale_by_mobility
from apic_gym._core.types import Batch, Positions, Values
from apic_gym._xla.precision import array_module
from apic_gym._xla.vectors import short_sum

if TYPE_CHECKING:
    from apic_gym._core.task import Task


class Actuator(eqx.Module):
    """The base class of actuators, which define what an action does and what it costs.

    To write one, list its parameters as annotated fields, and define `action_space` and `velocity`
    with `jax.numpy`. Define `cost_rate` too, unless actions are free. The envs, the learners and
    `optimal_cost` need nothing more.
    """

    name: ClassVar[str] = ""  # The `type` of a built-in actuator in a task file.
    # Whether the control enters the step exactly as the noise of `diffusion` does.
    _enters_with_noise: ClassVar[bool] = False
    # Whether an action stands for a force of up to `max_control`, which costs γ/2·|u|²·dt.
    _is_scaled_force: ClassVar[bool] = False
    # Whether an action has an entry for each driven coordinate, which acts on that particle alone.
    _is_per_particle: ClassVar[bool] = False
    # Whether an action sets the parameters of an energy, and costs thermodynamic work. Such an
    # actuator has the further methods of `PotentialControl`.
    _is_potential: ClassVar[bool] = False

    def action_space(self, task: "Task") -> gym.Space:
        """Return the space of actions, which is `Box(-1, 1, (m,))` or `Discrete(m)`."""
        raise NotImplementedError(f"{type(self).__name__} must define action_space(task)")

    def velocity(self, x: Positions, t: Array, a: Array) -> ArrayLike:
        """Return the velocity (N, d) that the action `a` adds, at the positions x and the time t.

        `a` is a vector that has been clipped to [−1, 1], or the integer of a discrete choice.
        """
        raise NotImplementedError(f"{type(self).__name__} must define velocity(x, t, a)")

    def cost_rate(self, x: Positions, t: Array, a: Array) -> ArrayLike:
        """Return the action's cost for each unit of time, so that a step costs this times dt."""
        return 0.0

    # The methods below work on B episodes at once. Actions are rows of floats, (m, B). The shape of
    # a control depends on the actuator, but its last axis is B too.

    def _bind(self, task: "Task") -> "Actuator":
        """Return the actuator for the task to store, which may be a copy adapted to the task."""
        return self

    def _check(self, task: "Task") -> None:
        """Raise ValueError unless the actuator fits the task, whose `action_set` is known."""
        check_numbers(self)
        row = (task.action_size,)
        for method, wanted in (self.velocity, task.shape), (self.cost_rate, ()):
            try:
                result = traced_result(self._on_rows(task, method), task.shape, (), row)
            except ValueError as error:
                raise ValueError(f"{method.__name__}: {error}") from error.__cause__
            if result.shape != wanted:
                raise ValueError(
                    f"{method.__name__} must return shape {wanted}, but returns {result.shape}"
                )

    def _for_first_particles(self, count: int) -> "Actuator":
        """Return the actuator of the same task without its later particles, which are pinned."""
        raise ValueError("pinned wells need a built-in actuator: give the task a fixed landscape")

    def _control(self, task: "Task", actions: Any) -> Any:
        """Return the controls that actions stand for. It takes NumPy arrays as well as JAX's."""
        return action_set_of(task).clipped(actions)

    def _actions(self, task: "Task", control: Any) -> Any:
        """Return the actions that stand for controls, without clipping them."""
        return control

    def _nearest_actions(self, task: "Task", controls: np.ndarray) -> np.ndarray | None:
        """Return the actions nearest to NumPy controls (N, d, B), or None without a closed form."""
        return None

    def _admissible(self, task: "Task", control: Array) -> Array:
        """Return the part of a control law's output that this actuator can apply."""
        return control

    def _particle_controls(self, task: "Task", t: ArrayLike, x: Batch, control: Any) -> Batch:
        """Return what acts on each particle, (N, d, B): a force's u, or else a velocity."""
        return self._for_each(task, self.velocity, t, x, control)

    def _velocity(self, task: "Task", t: ArrayLike, x: Batch, control: Array) -> Batch:
        """Return the velocity that the controls add to the particles at x."""
        return self._particle_controls(task, t, x, control)

    def _work_and_cost(
        self, task: "Task", t: ArrayLike, x: Batch, control: Array
    ) -> tuple[Values, Values]:
        """Return the effort Σ|u|²·dt of one step under the controls, and their cost, each (B,)."""
        work = effort(task, self._particle_controls(task, t, x, control))
        return work, self._for_each(task, self.cost_rate, t, x, control) * task.dt

    def _for_each(self, task: "Task", method: Any, t: ArrayLike, x: Batch, rows: Array) -> Array:
        """Apply a user's method of (x, t, a) to each member of a batch."""
        count = max(x.shape[-1], rows.shape[-1])
        x, t, rows = (jnp.broadcast_to(a, (*jnp.shape(a)[:-1], count)) for a in (x, t, rows))
        mapped = jax.vmap(self._on_rows(task, method), -1, -1)
        return mapped(x, t.astype(x.dtype), rows.astype(x.dtype))

    def _on_rows(self, task: "Task", method: Any) -> Any:
        return lambda x, t, row: jnp.asarray(
            method(x, t, action_set_of(task).from_rows(row)), x.dtype
        )


class BuiltInActuator(Actuator):
    """The base class of the built-in actuators, which read their scales from the task."""

    def velocity(self, x: Positions, t: Array, a: Array) -> ArrayLike:
        raise TypeError(f"{type(self).__name__} needs its task: use apic_gym.step to apply it")

    def _check(self, task: "Task") -> None:
        # The batched methods of a built-in actuator would ignore the new formulas.
        cls = type(self)
        if cls.velocity is not BuiltInActuator.velocity or cls.cost_rate is not Actuator.cost_rate:
            raise ValueError(f"{cls.__name__} changes a built-in actuator: subclass Actuator")

    def _for_first_particles(self, count: int) -> Actuator:
        return self


class ForceActuator(BuiltInActuator):
    """The base class of actuators that add the velocity √μ·u, and cost γ/2·|u|²·dt."""

    def _velocity(self, task: "Task", t: ArrayLike, x: Batch, control: Array) -> Batch:
        return scale_by_mobility(task, x, self._particle_controls(task, t, x, control), 0.5)

    def _work_and_cost(
        self, task: "Task", t: ArrayLike, x: Batch, control: Array
    ) -> tuple[Values, Values]:
        work = effort(task, self._paid_control(task, control))
        return work, task.control_weight / 2 * work

    def _paid_control(self, task: "Task", control: Array) -> Array:
        """Return the u whose square is paid for, (…, B)."""
        return control


class Force(ForceActuator):
    """A free force on each driven coordinate. This is the actuator of a task by default.

    An action a is clipped to [−1, 1], and stands for the control u = `max_control`·a. The control
    adds the velocity √μ·u, where μ is the mobility. A step costs γ/2·|u|²·dt, where γ is the task's
    `control_weight`. The driven coordinates are those that the task's `driven` mask selects.
    """

    name = "force"
    _enters_with_noise = _is_scaled_force = _is_per_particle = True

    def action_space(self, task: "Task") -> gym.Space:
        return ActionSet(count_driven(task)).space()

    def _control(self, task: "Task", actions: Any) -> Any:
        expanded = expand_driven(task, actions)
        return task.max_control * array_module(expanded).clip(expanded, -1, 1)

    def _actions(self, task: "Task", control: Any) -> Any:
        return select_driven(task, control) / task.max_control

    def _nearest_actions(self, task: "Task", controls: np.ndarray) -> np.ndarray:
        actions = select_driven(task, controls) / task.max_control
        return np.minimum(np.maximum(actions, -1), 1)  # `np.clip` is several times slower.

    def _admissible(self, task: "Task", control: Array) -> Array:
        return zero_undriven(task, control)

    def _particle_controls(self, task: "Task", t: ArrayLike, x: Batch, control: Any) -> Batch:
        return control


def action_set_of(task: "Task") -> ActionSet:
    """Return the task's set of actions."""
    return vars(task)["_action_set"]


def potential_control_of(task: "Task") -> Any:
    """Return the task's actuator if it is a `PotentialControl`, and otherwise None."""
    return task.actuator if task.actuator._is_potential else None


def count_driven(task: "Task") -> int:
    """Return the number of the task's driven coordinates."""
    driven = driven_of(task)
    return task.shape[0] * task.shape[1] if driven is None else len(driven.indices)


def effort(task: "Task", u: Array) -> Values:
    """Return |u|²·dt for controls (…, B). The envs report its sum as `work`."""
    return short_sum((u**2).reshape(-1, u.shape[-1])) * task.dt
