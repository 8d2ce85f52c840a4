"""The built-in actuators other than `Force`: one shared field, swimming, and a few choices."""

from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core import checks
from apic_gym._core.actions import ActionSet
from apic_gym._core.actuators import (
    Actuator,
    BuiltInActuator,
    ForceActuator,
    count_driven,
    effort,
)
from apic_gym._core.driven import expand_driven, select_driven, zero_undriven
from apic_gym._core.task import Task, driven_mask
from apic_gym._core.types import Batch, Values
from apic_gym._xla.precision import fresh_copy
from apic_gym._xla.vectors import inverse_sqrt, short_sum


class SharedForce(ForceActuator):
    """One force u for all particles, such as an external field, to which each couples differently.

    An action has one entry for each axis along which any particle is driven. It is clipped to
    [−1, 1], and stands for u = `max_control`·a. The driven coordinates of particle i gain the
    velocity √μ·c_i·u. A step costs γ/2·|u|²·dt, however many particles there are.

    Args:
        coupling: c, as one number or as one for each particle. It may have either sign.
    """

    name = "shared-force"
    _is_scaled_force = True

    coupling: np.ndarray

    def __init__(self, coupling: Any = 1.0) -> None:
        self.coupling = checks.array("coupling", coupling, (0, 1))

    def action_space(self, task: Task) -> gym.Space:
        return ActionSet(int(driven_mask(task).any(0).sum())).space()

    def _check(self, task: Task) -> None:
        super()._check(task)
        if self.coupling.shape not in ((), (task.shape[0],)):
            raise ValueError(
                f"coupling has {len(self.coupling)} entries, but the task has {task.shape[0]} "
                "particles: give one number, or one for each particle"
            )

    def _for_first_particles(self, count: int) -> Actuator:
        return SharedForce(self.coupling[:count]) if self.coupling.ndim else self

    def _paid_control(self, task: Task, control: Array) -> Array:
        return task.max_control * control

    def _particle_controls(self, task: Task, t: ArrayLike, x: Batch, control: Any) -> Batch:
        # The entry that each axis reads. An undriven axis reads any entry, and is then zeroed.
        entries = np.maximum(driven_mask(task).any(0).cumsum() - 1, 0)
        coupling = jnp.broadcast_to(fresh_copy(self.coupling), task.shape[0]).astype(x.dtype)
        u = self._paid_control(task, control)[entries]
        return zero_undriven(task, coupling[:, None, None] * u)


class Propulsion(BuiltInActuator):
    """Each particle swims in any direction, at up to a fixed speed and at no cost.

    An action has one entry for each driven coordinate, and is clipped to [−1, 1]. Particle i gains
    the velocity speed·a_i/max(|a_i|, 1). The task's `max_control`, `control_weight` and mobility
    have no effect on it.

    Args:
        speed: the greatest speed.
    """

    name = "propulsion"
    _is_per_particle = True

    speed: float

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = checks.number("speed", speed, "positive")

    def action_space(self, task: Task) -> gym.Space:
        return ActionSet(count_driven(task)).space()

    def _nearest_actions(self, task: Task, controls: np.ndarray) -> np.ndarray:
        a = controls * driven_mask(task)[..., None] / self.speed
        return select_driven(task, a / np.maximum(np.linalg.norm(a, axis=1, keepdims=True), 1))

    def _particle_controls(self, task: Task, t: ArrayLike, x: Batch, control: Any) -> Batch:
        a = expand_driven(task, jnp.asarray(control, x.dtype))
        return self.speed * a * inverse_sqrt(jnp.maximum(short_sum(a**2, 1), 1))[:, None]

    def _work_and_cost(
        self, task: Task, t: ArrayLike, x: Batch, control: Array
    ) -> tuple[Values, Values]:
        work = effort(task, self._particle_controls(task, t, x, control))
        return work, jnp.zeros_like(work)


class Choices(ForceActuator):
    """A few fixed forces to choose from. The action space is `Discrete(m)`.

    The action j applies row j of the table as the control u, which adds the velocity √μ·u. A step
    costs γ/2·|u|²·dt, and the task's `control_weight` γ may be 0. `max_control` has no effect.

    Args:
        controls: the table, with m rows and a column for each driven coordinate.
    """

    name = "choices"

    controls: np.ndarray

    def __init__(self, controls: Any) -> None:
        self.controls = checks.array("controls", controls, (0, 1, 2))
        if self.controls.ndim != 2:
            raise ValueError(
                f"controls has shape {self.controls.shape}: give a table with a row for each "
                "choice and a column for each driven coordinate, such as [[-1], [0], [1]]"
            )

    def action_space(self, task: Task) -> gym.Space:
        return gym.spaces.Discrete(len(self.controls))

    def _check(self, task: Task) -> None:
        super()._check(task)
        if self.controls.shape[1] != (wanted := count_driven(task)):
            raise ValueError(
                f"controls has shape {self.controls.shape}, but the number of driven coordinates "
                f"is {wanted}: give shape ({len(self.controls)}, {wanted}), or change driven"
            )

    def _paid_control(self, task: Task, control: Array) -> Array:
        table = jnp.asarray(fresh_copy(self.controls), jnp.result_type(control, float))
        return table.T[:, control[0].astype(jnp.int32)]

    def _particle_controls(self, task: Task, t: ArrayLike, x: Batch, control: Any) -> Batch:
        return expand_driven(task, self._paid_control(task, control).astype(x.dtype))
