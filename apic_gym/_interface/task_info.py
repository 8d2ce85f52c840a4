"""What an algorithm may ask about a task, beyond the task's public attributes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from apic_gym._core import noise, steering
from apic_gym._core import task as accessors
from apic_gym._core.actions import ActionSet
from apic_gym._core.actuators import action_set_of, potential_control_of
from apic_gym._core.spaces import Curved, Space, periods_of
from apic_gym._core.starts import Start
from apic_gym._core.task import Task
from apic_gym._core.types import Batch, Values
from apic_gym._episodes.rules import HELD_OUT, TRAINING, on_landscape
from apic_gym._parts.equilibrium import start as equilibrium
from apic_gym._parts.goals import goal_distances
from apic_gym._parts.potential_control import PotentialControl
from apic_gym._xla.kernels import kernel, on_device


class TaskInfo:
    """Read-only facts about a task, for algorithms, in a standard form.

    For example, `start` is always a distribution, even if the task was given fixed positions. In
    shapes, the task has N particles in d dimensions, an action has length m, and B is a batch's
    size.
    """

    def __init__(self, task: Task) -> None:
        self._task = task

    @property
    def start(self) -> Start:
        """The distribution of the start, even if that is fixed."""
        return accessors.start_of(self._task)

    @property
    def space(self) -> Space:
        """The space, which is flat if none was given."""
        return accessors.space_of(self._task)

    @property
    def periods(self) -> np.ndarray:
        """The period of each axis, (d,), with 0 for an axis that does not wrap."""
        return periods_of(self.space, self._task.shape[1])

    @property
    def driven(self) -> np.ndarray:
        """Whether the control and the noise of `diffusion` act on each coordinate, (N, d)."""
        return accessors.driven_mask(self._task)

    @property
    def n_pinned(self) -> int:
        """How many of the last particles never move, and only mark the centres of random wells."""
        return accessors.count_pinned(self._task)

    @property
    def is_curved(self) -> bool:
        """Whether the particles move on a surface."""
        return isinstance(self._task.space, Curved)

    @property
    def is_time_independent(self) -> bool:
        """Whether the potential, the running cost and the flow are all independent of time."""
        return accessors.is_time_independent(self._task)

    @property
    def is_matched(self) -> bool:
        """Whether control and noise enter the step together, as the path integral requires."""
        task = self._task
        return task.actuator._enters_with_noise and accessors.ambient_of(task) is None

    @property
    def is_scaled_force(self) -> bool:
        """Whether an action is a force in units of `max_control`, at the cost γ/2·|u|²·dt."""
        return self._task.actuator._is_scaled_force

    @property
    def is_per_particle(self) -> bool:
        """Whether an action has an entry for each driven coordinate."""
        return self._task.actuator._is_per_particle

    @property
    def potential_control(self) -> PotentialControl | None:
        """The actuator, if it sets the parameters of an energy."""
        return potential_control_of(self._task)

    @property
    def has_random_landscapes(self) -> bool:
        """Whether each episode has its own landscape, which its policy can see and adapt to."""
        return bool(self.n_pinned) and self._task.feedback

    @property
    def thermal_energy(self) -> float | None:
        """kT, or None if the task's noise defines no temperature."""
        return equilibrium.thermal_energy(self._task)

    @property
    def cost_scale(self) -> float:
        """The cost of the noise: kT if the cost is thermodynamic work, and otherwise 1/β."""
        return (self.thermal_energy or 0.0) if self.potential_control else 1 / self._task.beta

    @property
    def detached(self) -> Task:
        """The same task, whose friction and start stay as they are when other arguments change."""
        return accessors.detached(self._task)

    def free_energy_change(self) -> float | None:
        """Return ΔF between the equilibria at the two ends, or None if either end has none."""
        try:
            first, last = (
                equilibrium.equilibrium_of(
                    equilibrium.boltzmann_density(self._task, self.start.centre, at_end)
                ).free_energy
                for at_end in (False, True)
            )
        except ValueError:
            return None
        return (last - first) * (self.thermal_energy or 0.0)

    @property
    def action_set(self) -> ActionSet:
        """The task's actions, which converts between the env's actions and rows of numbers."""
        return action_set_of(self._task)

    @property
    def diffusions(self) -> np.ndarray:
        """Each coordinate's total diffusion, ambient or not, (N, d)."""
        return noise.diffusions(self._task)

    @property
    def has_noise(self) -> bool:
        """Whether any coordinate diffuses."""
        return bool(self.diffusions.any())

    def check_start(self) -> None:
        """Raise ValueError if the start does not suit the task's surface, mobility or stop."""
        accessors.check_task_start(self._task)

    def control_for(self, actions: Any) -> Any:
        """Return the controls (…, B) that actions (m, B) stand for."""
        return self._task.actuator._control(self._task, actions)

    def particle_controls(self, t: Any, x: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return what NumPy actions (m, B) apply to each particle at x, both (N, d, B)."""
        return steering.particle_controls(self._task, t, x, actions)

    def nearest_actions(self, t: Any, x: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Return the actions (m, B) that come nearest to applying NumPy controls (N, d, B)."""
        return steering.nearest_actions(self._task, t, x, controls)

    def goal_distances(self, x: Batch) -> Values | None:
        """Return the particles' root-mean-square distance from the goal, (B,), for x (N, d, B).

        The goal is the terminal cost if that is a single built-in target or region, and otherwise
        the stopping region if that is one. If neither is, the result is None.
        """
        goals = filter(None, (self._task.terminal_cost, self._task.stop))
        distances = (goal_distances(goal, x) for goal in goals)
        return next((each for each in distances if each is not None), None)

    def landscapes(self, count: int, held_out: bool) -> np.ndarray:
        """Return the first `count` of the task's random landscapes, as positions (count, N, d).

        A landscape is one placement of the wells, whose centres are stored as the last `n_pinned`
        particles. The other particles' positions are 0. The landscapes come from the list that is
        held out for scoring if `held_out`, and otherwise from the list for training.
        """
        kind = HELD_OUT if held_out else TRAINING
        return np.asarray(_listed_landscapes(on_device(self._task), kind, count), np.float32)


@kernel("count")
def _listed_landscapes(task: Task, kind: int, count: int) -> Array:
    blank = jax.numpy.zeros(task.shape)
    return jax.vmap(lambda index: on_landscape(task, blank, kind, index))(np.arange(count))
