"""A Gymnasium spec that reports the episode length without causing a `TimeLimit` wrapper.

Most code that reads `max_episode_steps` needs that length, but `gym.make` would add a `TimeLimit`
for it. Gymnasium offers no hook for this, so the property inspects the call stack to see who reads
it.
"""

import dataclasses
import enum
import json
import sys
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from apic_gym._core.task import ARGUMENTS, Task
from apic_gym._files.schema import to_data


def _is_read_by(*functions: str) -> bool:
    """Return whether one of these Gymnasium functions is reading the property that calls this."""
    frame = sys._getframe(2)
    in_gymnasium = frame.f_globals.get("__name__", "").startswith("gymnasium.")
    return in_gymnasium and frame.f_code.co_qualname in functions


class TaskSpec(EnvSpec):
    """A spec that knows its episodes' length, and that can write its task as JSON.

    Wrappers and offline-RL libraries read the length from `max_episode_steps`. But `gym.make` would
    turn it into a `TimeLimit`, which reports the horizon as `truncated`. So `make` and the JSON see
    only a limit that the user has set.
    """

    _task: Task | None = None
    _action_repeat = 1

    @classmethod
    def of(cls, spec: EnvSpec, task: Task, action_repeat: int) -> "TaskSpec":
        """Return a copy of `spec` for an env that runs `task` with this action repeat."""
        copy = cls(**_init_arguments(spec))
        copy._task = task
        copy._action_repeat = action_repeat
        return copy

    def with_task(self, task: Task) -> "TaskSpec":
        """Return a copy of this spec that makes envs with another task."""
        copy = TaskSpec.of(self, task, self._action_repeat)
        copy.kwargs = _without_overrides(self.kwargs) | {"task": task}
        return copy

    @property
    def max_episode_steps(self) -> int | None:
        """The user's limit if there is one, or else the calls of `step` that reach the horizon."""
        if self._limit is not None or self._task is None or _is_read_by("make", "make_vec"):
            return self._limit
        calls = (self._task.n_steps + self._action_repeat - 1) // self._action_repeat
        return min(calls, as_limit(self.kwargs.get("max_episode_steps")))

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self._limit = limit

    def to_json(self) -> str:
        """Return the spec as JSON.

        If a keyword cannot be written as JSON, such as a `Path` or a `Task`, the task and its
        overrides are replaced by the task's full definition as plain data.
        """
        kwargs = {key: _to_json_value(value) for key, value in self.kwargs.items()}
        try:
            json.dumps(kwargs)
        except TypeError:
            if self._task is not None:
                kwargs = _without_overrides(kwargs) | {"task": to_data(self._task)}
        return dataclasses.replace(EnvSpec(**_init_arguments(self)), kwargs=kwargs).to_json()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _init_arguments(self) == _init_arguments(other)


def as_limit(max_episode_steps: int | None) -> int:
    """Convert `max_episode_steps` to an integer limit. In Gymnasium, None and −1 mean no limit."""
    if max_episode_steps is None or max_episode_steps == -1:
        return sys.maxsize
    return max_episode_steps


def _init_arguments(spec: EnvSpec) -> dict[str, Any]:
    """Return the constructor arguments of `spec`, with only a step limit that the user has set."""
    arguments = {f.name: getattr(spec, f.name) for f in dataclasses.fields(spec) if f.init}
    return arguments | ({"max_episode_steps": spec._limit} if isinstance(spec, TaskSpec) else {})


def _without_overrides(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Drop the keywords that override arguments of the task."""
    return {key: value for key, value in kwargs.items() if key not in ARGUMENTS}


def _to_json_value(value: Any) -> Any:
    """Convert an enum member or a NumPy scalar to a value that JSON can hold."""
    if isinstance(value, enum.Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value
