"""The Stable-Baselines3 `VecEnv`. It needs the `rl` extra."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from apic_gym._core.checks import import_optional
from apic_gym._envs import contract
from apic_gym._envs.base import BaseEnv
from apic_gym._files.loading import TaskSource, load_task

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv
else:
    VecEnv = import_optional("stable_baselines3.common.vec_env", "rl").VecEnv

__all__ = ["ActiveParticlesVecEnv"]


class ActiveParticlesVecEnv(BaseEnv, VecEnv):
    """A batch of `ActiveParticlesEnv`s that step in one compiled call. It replaces `DummyVecEnv`.

    An env whose episode ends is reset within that step, and its `info` holds
    `terminal_observation`. Each call of `step` takes `action_repeat` steps of the task.
    """

    def __init__(
        self,
        num_envs: int = 1,
        task: TaskSource = "default",
        render_mode: str | None = None,
        *,
        action_repeat: int = 1,
        **overrides: Any,
    ) -> None:
        self._init_episodes(load_task(task, **overrides), num_envs, render_mode, action_repeat)
        self.num_envs = num_envs
        action_space = contract.action_space(self.task, self._episodes.repeat)
        super().__init__(num_envs, contract.observation_space(self.task), action_space)
        self.metadata = dict(contract.METADATA)

    def reset(self) -> np.ndarray:
        """Start every episode, with what `seed` and `set_options` have set since the last reset.

        An env whose options hold "positions" starts there, and the others draw their start.
        """
        starts = [contract.start_option(options, self.task.shape) for options in self._options]
        drawn = np.array([start is None for start in starts])
        if drawn.any():
            self._episodes.reset(drawn, self._seeds)
        if not drawn.all():
            # The zeros only fill the rows of the envs that the mask leaves out.
            given = np.stack([np.zeros(self.task.shape) if x is None else x for x in starts])
            self._episodes.reset(~drawn, self._seeds, given)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._infos()
        return self._episodes.observe()

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Step every env."""
        rewards = self._episodes.step(self._actions)
        ended, infos = self._reset_ended(lambda obs: obs)
        return self._episodes.observe(), rewards.astype(np.float32), ended, infos

    def _reset_ended(
        self, transform: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, list[dict[str, Any]]]:
        """Reset the envs whose episodes have ended, and return their mask and every env's `info`.

        `transform` is applied to the batch of observations before an ended env's row is stored as
        its `terminal_observation`.
        """
        episodes = self._episodes
        ended = episodes.ended
        infos = [info | {"TimeLimit.truncated": False} for info in self._infos()]
        if ended.any():
            final = transform(episodes.observe())
            for i in np.flatnonzero(ended):
                infos[i]["terminal_observation"] = final[i]
            episodes.reset(ended)
        return ended, infos

    def get_images(self) -> list[np.ndarray | None]:
        """Draw every env."""
        return self._render_episodes(contract.METADATA["render_fps"], "rgb_array")

    def render(self, mode: str | None = None) -> np.ndarray | None:
        """Show a window for each env, or return their pictures tiled."""
        if self.render_mode == "human":
            self._render_episodes(contract.METADATA["render_fps"])
            return None
        return super().render(mode)

    def close(self) -> None:
        """Close any windows."""
        self._close_windows()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute, such as `task`, of each env in `indices`."""
        return self._get_each(attr_name, list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set the `task` of some envs from their next reset on, or another attribute of all."""
        self._set_each(attr_name, dict.fromkeys(self._get_indices(indices), value))

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list:
        """Call `render` or `set_wrapper_attr`. There are no env objects to call others on."""
        if method_name == "set_wrapper_attr":
            self.set_attr(*args, indices=indices)  # type: ignore[misc]
            return [True for _ in self._get_indices(indices)]
        if method_name != "render":
            raise AttributeError(f"the envs step as one, so none has its own {method_name}()")
        images = self.get_images()
        return [images[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Return False for each env, as none has a Gymnasium wrapper. Use `VecEnv` wrappers."""
        return [False for _ in self._get_indices(indices)]

    def _infos(self) -> list[dict[str, Any]]:
        return [contract.info(*totals) for totals in self._episodes.totals.T.tolist()]
