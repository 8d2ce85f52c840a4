"""A spec that tells its episodes' length, without making Gymnasium add a `TimeLimit`.

Most readers of `max_episode_steps` need that length, and `gym.make` would misuse it. Gymnasium
offers no hook for this, so the attribute looks at who reads it.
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
    """Whether one of these functions of Gymnasium is reading the property that calls this."""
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

    @classmethod
    def of(cls, spec: EnvSpec, task: Task) -> "TaskSpec":
        """A copy of `spec`, for an env that plays `task`."""
        copy = cls(**_arguments(spec))
        copy._task = task
        return copy

    def with_task(self, task: Task) -> "TaskSpec":
        """A copy that makes envs of another task."""
        copy = TaskSpec.of(self, task)
        copy.kwargs = _without_overrides(self.kwargs) | {"task": task}
        return copy

    @property
    def max_episode_steps(self) -> int | None:
        """The user's limit if there is one, and else the task's number of steps."""
        if self._limit is not None or self._task is None or _is_read_by("make", "make_vec"):
            return self._limit
        return min(self._task.n_steps, as_limit(self.kwargs.get("max_episode_steps")))

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self._limit = limit

    def to_json(self) -> str:
        """As JSON. A task that was given as a path or as objects is written out in full."""
        kwargs = {key: _plain(value) for key, value in self.kwargs.items()}
        try:
            json.dumps(kwargs)
        except TypeError:
            if self._task is not None:
                kwargs = _without_overrides(kwargs) | {"task": to_data(self._task)}
        return dataclasses.replace(EnvSpec(**_arguments(self)), kwargs=kwargs).to_json()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _arguments(self) == _arguments(other)


def as_limit(max_episode_steps: int | None) -> int:
    """The most steps that an episode may take. To Gymnasium, None and −1 mean no limit."""
    return (
        sys.maxsize if max_episode_steps is None or max_episode_steps == -1 else max_episode_steps
    )


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    arguments = {f.name: getattr(spec, f.name) for f in dataclasses.fields(spec) if f.init}
    return arguments | ({"max_episode_steps": spec._limit} if isinstance(spec, TaskSpec) else {})


def _without_overrides(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in kwargs.items() if key not in ARGUMENTS}


def _plain(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value
