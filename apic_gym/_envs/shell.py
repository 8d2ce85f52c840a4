"""What every env has around its episodes: a task that can be set, a spec, and pictures."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box

from apic_gym._core.task import ARGUMENTS, Task, driven_of
from apic_gym._envs.bounds import guard
from apic_gym._envs.contract import METADATA
from apic_gym._envs.spec import TaskSpec
from apic_gym._episodes.batch import Episodes
from apic_gym._files.loading import TaskSource, load_task

if TYPE_CHECKING:
    from apic_gym._rendering.viewer import Viewers


class TaskArguments:
    """Gives an env that has a `task` each of the task's arguments, as a read-only attribute."""


class Shell(TaskArguments):
    """The base of the envs. It starts no JAX, so that a process can still fork after making one."""

    _spec: TaskSpec | None = None
    _viewers: "Viewers | None" = None

    def _hold(
        self, task: Task, count: int, render_mode: str | None, limit: int = sys.maxsize
    ) -> None:
        self._episodes: Episodes = Episodes(task, count, limit)
        self.render_mode = render_mode

    @property
    def task(self) -> Task:
        """The task of new episodes. Set it, and each episode under way ends on its old one."""
        return self._episodes.assigned(0) if "_episodes" in vars(self) else self._early_task

    @task.setter
    def task(self, source: TaskSource) -> None:
        if "_episodes" not in vars(self):  # A subclass sets it before our __init__.
            self._early_task = load_task(source)
            return
        task = self._fitting(source)
        self._episodes.assign(task, range(self._episodes.count))
        self._spec = None if self._spec is None else self._spec.with_task(task)
        vars(self)["action_space"].max_control = task.max_control

    @property
    def spec(self) -> Any:
        """What makes this env again, if `gym.make` or `gym.make_vec` made it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else TaskSpec.of(spec, self.task)

    @property
    def render_mode(self) -> Any:
        """How the episodes are drawn, if at all."""
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode is not None and mode not in METADATA["render_modes"]:
            raise ValueError(f"render_mode must be None, 'human' or 'rgb_array', but is {mode!r}")
        self._render_mode = mode
        if "_episodes" in vars(self):
            self._episodes.keep_trails(mode is not None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewers": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in "observation_space", "single_observation_space":
            if isinstance(state.get(name), Box):
                guard(state[name])

    def _draw(self, fps: int, mode: str | None = None) -> list[Any]:
        """Draw every episode, in `mode` if that differs from the env's own."""
        if self._render_mode is None:
            return [None] * self._episodes.count
        self._episodes.check_begun("render")
        if self._viewers is None:
            from apic_gym._rendering.viewer import Viewers  # Only drawing imports pygame.

            self._viewers = Viewers()
        return self._viewers.show(self._episodes, mode or self._render_mode, fps)

    def _close_windows(self) -> None:
        if self._viewers is not None:
            self._viewers.close()

    def _fitting(self, source: TaskSource) -> Task:
        task = load_task(source)
        if task.shape != self.task.shape:
            raise ValueError(
                f"the env's spaces are for positions of shape {self.task.shape}, and the new task "
                f"has {task.shape}: make another env for it"
            )
        if driven_of(task) != driven_of(self.task):
            raise ValueError("the new task drives other coordinates: make another env for it")
        return task

    def _get_each(self, name: str, indices: Sequence[int]) -> list[Any]:
        if name == "task" or name in ARGUMENTS:
            tasks = [self._episodes.assigned(i) for i in indices]
            return tasks if name == "task" else [getattr(task, name) for task in tasks]
        return [getattr(self, name) for _ in indices]

    def _set_each(self, name: str, values: Mapping[int, Any]) -> None:
        """Set an attribute of the envs whose indices are the keys of `values`."""
        distinct = list({id(value): value for value in values.values()}.values())
        if len(distinct) == 1 and len(values) == self._episodes.count:
            setattr(self, name, distinct[0])
        elif name == "task":
            tasks = [self._fitting(value) for value in distinct]
            for task, source in zip(tasks, distinct, strict=True):
                self._episodes.assign(task, [i for i, value in values.items() if value is source])
        else:
            raise ValueError(f"the envs share all but their task, so give them all one {name}")


class _TaskArgument:
    """An argument of the task, as an attribute of the env. To set it there would change nothing.

    A user's subclass may well keep a `dt` or a `start` of its own, so only our classes refuse.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type) -> Any:
        if env is None:
            return self
        return vars(env)[self._name] if self._name in vars(env) else getattr(env.task, self._name)

    def __set__(self, env: Any, value: Any) -> None:
        if type(env).__module__.startswith("apic_gym."):
            raise AttributeError(
                f"{self._name} belongs to the task: set task to task.replace({self._name}=…)"
            )
        vars(env)[self._name] = value


for _name in ARGUMENTS:
    setattr(TaskArguments, _name, _TaskArgument(_name))
