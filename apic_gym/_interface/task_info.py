"""What an algorithm may ask about a task, beyond the task's public attributes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from apic_gym._core import task as accessors
from apic_gym._core.spaces import Curved, Space, periods_of
from apic_gym._core.starts import Start
from apic_gym._core.task import Task
from apic_gym._core.types import Batch, Values
from apic_gym._episodes.rules import HELD_OUT, TRAINING, on_landscape
from apic_gym._parts.goals import goal_distances
from apic_gym._xla.kernels import kernel, on_device


class TaskInfo:
    """A task's start, space and structure, in one form however the task was given them."""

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
        """Whether each coordinate is driven, (N, d)."""
        return accessors.driven_mask(self._task)

    @property
    def n_pinned(self) -> int:
        """How many of the last particles only mark the wells of a random landscape."""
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
        return self._task.actuator._is_matched

    def check_start(self) -> None:
        """Raise ValueError if the start does not suit the task's surface, mobility or stop."""
        accessors.check_task_start(self._task)

    def control_for(self, actions: Any) -> Any:
        """Return the controls (…, B) that actions (m, B) stand for."""
        return self._task.actuator._control(self._task, actions)

    def actions_for(self, control: Any) -> Any:
        """Return the actions (m, B) that stand for controls (…, B), without clipping them."""
        return self._task.actuator._actions(self._task, control)

    def goal_distances(self, x: Batch) -> Values | None:
        """Return the particles' distance from the task's built-in target or stop, if it has one."""
        goals = filter(None, (self._task.terminal_cost, self._task.stop))
        distances = (goal_distances(goal, x) for goal in goals)
        return next((each for each in distances if each is not None), None)

    def landscapes(self, count: int, held_out: bool) -> np.ndarray:
        """Return positions (count, N, d) whose pinned particles mark the first random landscapes.

        They come from the list that is held out for scoring, or else from the one for training.
        """
        kind = HELD_OUT if held_out else TRAINING
        return np.asarray(_listed_landscapes(on_device(self._task), kind, count), np.float32)


@kernel("count")
def _listed_landscapes(task: Task, kind: int, count: int) -> Array:
    blank = jax.numpy.zeros(task.shape)
    return jax.vmap(lambda index: on_landscape(task, blank, kind, index))(np.arange(count))
