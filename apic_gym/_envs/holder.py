"""The attributes through which users read and change an env's task."""

from collections.abc import Mapping, Sequence
from typing import Any

from gymnasium.envs.registration import EnvSpec

from apic_gym._envs.episodes import Episodes
from apic_gym._envs.interop import TaskSpec
from apic_gym._files.loading import TaskSource, load_task
from apic_gym._files.schema import ARGUMENTS
from apic_gym._task import Task


class TaskHolder:
    """Gives an env a `task` that can be set, and a `spec` that follows it."""

    _task: Task
    _spec: TaskSpec | None = None

    @property
    def task(self) -> Task:
        """The task of new episodes. Set it, and each episode under way ends on its old one."""
        return self._task

    @task.setter
    def task(self, source: TaskSource) -> None:
        if "_task" in vars(self):
            self._assign(self._fitting(source))
        else:  # A subclass sets it before our __init__.
            self._task = load_task(source)

    @property
    def spec(self) -> Any:
        """What makes this env again, if `gym.make` or `gym.make_vec` made it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else TaskSpec.of(spec, self._task)

    def _fitting(self, source: TaskSource) -> Task:
        task = load_task(source)
        if task.shape != self._task.shape:
            raise ValueError(
                f"the env's spaces are for positions of shape {self._task.shape}, and the new task "
                f"has {task.shape}: make another env for it"
            )
        return task

    def _assign(self, task: Task) -> None:
        self._task = task
        self._spec = None if self._spec is None else self._spec.with_task(task)
        vars(self)["action_space"].max_control = task.max_control


class BatchHolder(TaskHolder):
    """The same for a batch, whose envs may also have a task each."""

    _episodes: Episodes

    @property
    def render_mode(self) -> Any:
        """How the envs are drawn, if at all."""
        return self._episodes.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._episodes.draw_as(mode)

    def _assign(self, task: Task) -> None:
        super()._assign(task)
        self._episodes.assign(task, range(self._episodes.count))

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
            self._task = self._episodes.assigned(0)
        else:
            raise ValueError(f"the envs share all but their task, so give them all one {name}")


class _TaskArgument:
    """An argument of the task, as an attribute of the env. To set it there would change nothing.

    A user's subclass may well keep a `dt` or a `start` of its own, so only our classes refuse.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: TaskHolder | None, owner: type) -> Any:
        if env is None:
            return self
        return vars(env)[self._name] if self._name in vars(env) else getattr(env.task, self._name)

    def __set__(self, env: TaskHolder, value: Any) -> None:
        if type(env).__module__.startswith("apic_gym."):
            raise AttributeError(
                f"{self._name} belongs to the task: set task to task.replace({self._name}=…)"
            )
        vars(env)[self._name] = value


for _name in ARGUMENTS:
    setattr(TaskHolder, _name, _TaskArgument(_name))
