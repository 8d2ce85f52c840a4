"""The base class of the envs, which handles their task, their Gymnasium spec and rendering."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box

from apic_gym._core.actuators import action_set_of
from apic_gym._core.driven import driven_of
from apic_gym._core.task import ARGUMENTS, Task
from apic_gym._envs.bounds import forbid_rescaling
from apic_gym._envs.contract import METADATA
from apic_gym._envs.spec import TaskSpec
from apic_gym._episodes.batch import Episodes
from apic_gym._files.loading import TaskSource, load_task

if TYPE_CHECKING:
    from apic_gym._rendering.viewer import Viewers


class TaskArguments:
    """A mixin that exposes each argument of an env's `task`, such as `dt`, as an attribute."""


class BaseEnv(TaskArguments):
    """The base class of the single, vector and Stable-Baselines3 envs. It wraps an `Episodes`.

    Creating an env does not start JAX, so the process can still fork afterwards.
    """

    _episodes_class: type[Episodes] = Episodes
    _spec: TaskSpec | None = None
    _viewers: "Viewers | None" = None
    _render_theme = "dark"

    def _init_episodes(
        self,
        task: Task,
        count: int,
        render_mode: str | None,
        action_repeat: int,
        limit: int = sys.maxsize,
    ) -> None:
        """Create the `count` episodes, which are truncated after `limit` calls of `step`."""
        self._episodes: Episodes = self._episodes_class(task, count, limit, action_repeat)
        self.render_mode = render_mode

    @property
    def task(self) -> Task:
        """The task of new episodes. If you set it, running episodes finish on their old task."""
        return self._episodes.next_task(0) if "_episodes" in vars(self) else self._early_task

    @task.setter
    def task(self, source: TaskSource) -> None:
        if "_episodes" not in vars(self):  # A subclass sets it before our __init__.
            self._early_task = load_task(source)
            return
        task = self._load_compatible_task(source)
        self._episodes.assign(task, range(self._episodes.count))
        self._spec = None if self._spec is None else self._spec.with_task(task)
        vars(self)["action_space"].max_control = task.max_control

    @property
    def action_repeat(self) -> int:
        """The number of simulator steps for which `step` holds an action."""
        if "action_repeat" in vars(self):
            return vars(self)["action_repeat"]
        return self._episodes.repeat

    @action_repeat.setter
    def action_repeat(self, value: int) -> None:
        # A user's subclass may repeat actions by itself, and keep its count under this name.
        if _is_built_in(self):
            raise AttributeError("action_repeat is fixed when an env is made: make another env")
        vars(self)["action_repeat"] = value

    @property
    def spec(self) -> Any:
        """The Gymnasium spec that recreates this env, if `gym.make` or `gym.make_vec` made it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else TaskSpec.of(spec, self.task, self._episodes.repeat)

    @property
    def render_mode(self) -> Any:
        """How the episodes are drawn: "human", "rgb_array", or None for not at all."""
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode is not None and mode not in METADATA["render_modes"]:
            raise ValueError(f"render_mode must be None, 'human' or 'rgb_array', but is {mode!r}")
        self._render_mode = mode
        if "_episodes" in vars(self):
            self._episodes.keep_history(mode is not None)

    @property
    def render_theme(self) -> str:
        """The colours of the frames: "dark", or "light" for a printed paper."""
        return self._render_theme

    @render_theme.setter
    def render_theme(self, name: str) -> None:
        if name not in ("dark", "light"):
            raise ValueError(f"render_theme must be 'dark' or 'light', but is {name!r}")
        self._close_windows()
        self._render_theme, self._viewers = name, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewers": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in "observation_space", "single_observation_space":
            if isinstance(state.get(name), Box):
                forbid_rescaling(state[name])

    def _render_episodes(self, fps: int, mode: str | None = None) -> list[Any]:
        """Render every episode and return a result for each. `mode` overrides the render mode."""
        if self._render_mode is None:
            return [None] * self._episodes.count
        self._episodes.check_begun("render")
        if self._viewers is None:
            from apic_gym._rendering.viewer import Viewers  # Only drawing imports pygame.

            self._viewers = Viewers(self._render_theme)
        return self._viewers.show(self._episodes, mode or self._render_mode, fps)

    def _close_windows(self) -> None:
        if self._viewers is not None:
            self._viewers.close()

    def _load_compatible_task(self, source: TaskSource) -> Task:
        """Load a task, and check that it has the same spaces as the env's current task."""
        task = load_task(source)
        if task.shape != self.task.shape:
            raise ValueError(
                f"the env's spaces are for positions of shape {self.task.shape}, and the new task "
                f"has {task.shape}: make another env for it"
            )
        if driven_of(task) != driven_of(self.task):
            raise ValueError("the new task drives other coordinates: make another env for it")
        if task.feedback != self.task.feedback:
            raise ValueError("the new task has another observation space: make another env for it")
        if action_set_of(task) != action_set_of(self.task):
            raise ValueError("the new task has another action space: make another env for it")
        return task

    def _get_each(self, name: str, indices: Sequence[int]) -> list[Any]:
        """Return the attribute `name` for each of the envs with these indices."""
        if name == "task" or name in ARGUMENTS:
            tasks = [self._episodes.next_task(i) for i in indices]
            return tasks if name == "task" else [getattr(task, name) for task in tasks]
        return [getattr(self, name) for _ in indices]

    def _set_each(self, name: str, values: Mapping[int, Any]) -> None:
        """Set the attribute `name` from `values`, which maps env indices to values.

        Only `task` may differ between the envs of a batch. For any other attribute, `values`
        must give every env the very same object, or this raises ValueError.
        """
        distinct = list({id(value): value for value in values.values()}.values())
        if len(distinct) == 1 and len(values) == self._episodes.count:
            setattr(self, name, distinct[0])
        elif name == "task":
            tasks = [self._load_compatible_task(value) for value in distinct]
            for task, source in zip(tasks, distinct, strict=True):
                self._episodes.assign(task, [i for i, value in values.items() if value is source])
        else:
            raise ValueError(
                f"the envs share all attributes but their task, so give them all the same {name}"
            )


class _TaskArgument:
    """A descriptor that reads an argument of the env's task as an attribute of the env.

    Setting the attribute would not change the task, so our own env classes refuse it. A user's
    subclass may set it, since it may well keep a `dt` or a `start` of its own.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type) -> Any:
        if env is None:
            return self
        return vars(env)[self._name] if self._name in vars(env) else getattr(env.task, self._name)

    def __set__(self, env: Any, value: Any) -> None:
        if _is_built_in(env):
            raise AttributeError(
                f"{self._name} belongs to the task: set task to task.replace({self._name}=…)"
            )
        vars(env)[self._name] = value


def _is_built_in(env: Any) -> bool:
    """Return whether `env` is of one of this package's classes, and not of a user's subclass."""
    return type(env).__module__.startswith("apic_gym.")


for _name in ARGUMENTS:
    setattr(TaskArguments, _name, _TaskArgument(_name))
