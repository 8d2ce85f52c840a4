"""Actuators, which define what an action does to the particles and what it costs.

An actuator first turns an action into a control, such as a force. The control then gives the
particles a velocity, and has a cost. The noise is no concern of the actuator's.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike

from apic_gym._core.driven import driven_of, expand_driven, select_driven, zero_undriven
from apic_gym._core.mobility import scale_by_mobility
from apic_gym._core.types import Batch, Values
from apic_gym._xla.precision import array_module
from apic_gym._xla.vectors import short_sum

if TYPE_CHECKING:
    from apic_gym._core.task import Task


class Actuator(eqx.Module):
    """The base class of actuators, which define what an action does and what it costs.

    An actuator turns the agent's action into a control, such as a force. For B episodes at once,
    actions have shape (m, B), where m is the length of one action. The shape of the controls
    depends on the actuator, but its last axis is B too.
    """

    # Whether the control enters the step exactly as the noise does, at a quadratic cost. The path
    # integral gives the optimum only for such a task, which is called matched.
    _is_matched: ClassVar[bool] = False

    @abc.abstractmethod
    def _action_size(self, task: "Task") -> int:
        """Return m, the length of an action."""

    @abc.abstractmethod
    def _control(self, task: "Task", actions: Any) -> Any:
        """Return the controls that actions stand for. It takes NumPy arrays as well as JAX's."""

    @abc.abstractmethod
    def _actions(self, task: "Task", control: Any) -> Any:
        """Return the actions that stand for controls, without clipping them to [−1, 1]."""

    @abc.abstractmethod
    def _velocity(self, task: "Task", t: ArrayLike, x: Batch, control: Array) -> Batch:
        """Return the velocity that the controls add to the particles at x."""

    @abc.abstractmethod
    def _work_and_cost(
        self, task: "Task", t: ArrayLike, x: Batch, control: Array
    ) -> tuple[Values, Values]:
        """Return the work done in one step under the controls, and their cost, each (B,)."""

    def _admissible(self, task: "Task", control: Array) -> Array:
        """Return the part of a control law's output that this actuator can apply."""
        return control

    def _choices(self, task: "Task") -> Any:
        """Return all K actions, (m, K), or None if every point of [−1, 1]ᵐ is an action."""
        return None


class Force(Actuator):
    """A free force on each driven coordinate. This is the actuator of a task by default.

    An action a is clipped to [−1, 1], and stands for the control u = `max_control`·a. The control
    adds the velocity √μ·u, where μ is the mobility. A step costs γ/2·|u|²·dt, where γ is the task's
    `control_weight`. The driven coordinates are those that the task's `driven` mask selects.
    """

    _is_matched = True

    def _action_size(self, task: "Task") -> int:
        driven = driven_of(task)
        return task.shape[0] * task.shape[1] if driven is None else len(driven.indices)

    def _control(self, task: "Task", actions: Any) -> Any:
        expanded = expand_driven(task, actions)
        return task.max_control * array_module(expanded).clip(expanded, -1, 1)

    def _actions(self, task: "Task", control: Any) -> Any:
        return select_driven(task, control) / task.max_control

    def _velocity(self, task: "Task", t: ArrayLike, x: Batch, control: Array) -> Batch:
        return scale_by_mobility(task, x, control, 0.5)

    def _work_and_cost(
        self, task: "Task", t: ArrayLike, x: Batch, control: Array
    ) -> tuple[Values, Values]:
        work = short_sum((control**2).reshape(-1, control.shape[-1])) * task.dt
        return work, task.control_weight / 2 * work

    def _admissible(self, task: "Task", control: Array) -> Array:
        return zero_undriven(task, control)
