"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from apic_gym._core import checks
from apic_gym._core.errors import EpisodeError
from apic_gym._envs import contract
from apic_gym._envs.base import BaseEnv
from apic_gym._envs.spec import as_limit
from apic_gym._files.loading import TaskSource, load_task


class ActiveParticlesVectorEnv(BaseEnv, VectorEnv):
    """A batch of `ActiveParticlesEnv`s that step in one compiled call. `gym.make_vec` builds it.

    For the same seeds it gives the same episodes as `SyncVectorEnv`, in each `autoreset_mode`.
    `reset` takes the options `reset_mask`, and `positions` of shape (N, d) or (num_envs, N, d).
    Reaching `max_episode_steps` sets `truncated`, as `TimeLimit` does, even if `terminated` is set
    too. That limit counts calls of `step`, each of which takes `action_repeat` steps of the task.
    """

    metadata = {**contract.METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        task: TaskSource = "default",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        *,
        action_repeat: int = 1,
        render_theme: str = "dark",
        **overrides: Any,
    ) -> None:
        limit = checks.count("max_episode_steps", as_limit(max_episode_steps))
        self._init_episodes(
            load_task(task, **overrides), num_envs, render_mode, action_repeat, limit
        )
        self.num_envs, self.render_theme = num_envs, render_theme
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = contract.action_space(self.task, self._episodes.repeat)
        self.single_observation_space = contract.observation_space(self.task)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes. An integer seed gives env i the seed `seed + i`."""
        shape, n = self.task.shape, self.num_envs
        positions = contract.start_option(options, shape, (n, *shape))
        mask = np.asarray((options or {}).get("reset_mask", np.ones(n, bool)))
        if mask.dtype != bool or mask.shape != (n,) or not mask.any():
            raise ValueError(f"reset_mask must be {n} booleans, with at least one of them true")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + n)
        elif seed is not None and len(seed) != n:
            raise ValueError(f"there are {len(seed)} seeds for {n} envs: give one, or one for each")
        self._episodes.reset(mask, seed, positions)
        return self._render_and_observe(), self._info(mask)

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step every env. If this raises an error, every episode is left unchanged."""
        episodes = self._episodes
        ended_before = episodes.ended
        if self.autoreset_mode == AutoresetMode.DISABLED and ended_before.any():
            raise EpisodeError(
                f"episode {np.argmax(ended_before)} has ended: "
                "call reset(options={'reset_mask': terminated | truncated})"
            )
        rewards = episodes.step(actions)
        ended = episodes.ended & ~ended_before
        terminated = ended & episodes.terminated
        truncated = ended & episodes.truncated
        final: dict[str, Any] = {}
        if ended_before.any():  # Only in the mode NEXT_STEP, which resets one call after the end.
            episodes.reset(ended_before)
        elif self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            obs = episodes.observe()
            final_obs = np.full(self.num_envs, None, object)
            for i in np.flatnonzero(ended):
                final_obs[i] = obs[i]
            final = _with_masks({"final_obs": final_obs, "final_info": self._info(ended)}, ended)
            episodes.reset(ended)
        info = self._info(np.ones(self.num_envs, bool)) | final
        return self._render_and_observe(), rewards, terminated, truncated, info

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each env, such as its `task`."""
        return tuple(self._get_each(name, range(self.num_envs)))

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of all envs. For `task`, a list or a tuple gives one to each."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"there are {len(values)} values for {self.num_envs} envs")
        self._set_each(name, dict(enumerate(values)))

    def render(self) -> tuple[Any, ...]:
        """Draw every env."""
        return tuple(self._render_episodes(self.metadata["render_fps"]))

    def close_extras(self, **kwargs: Any) -> None:
        """Close any windows."""
        self._close_windows()

    def _render_and_observe(self) -> np.ndarray:
        """Return the observations, after updating the windows if the render mode is "human"."""
        if self.render_mode == "human":
            self.render()
        return self._episodes.observe()

    def _info(self, mask: np.ndarray) -> dict[str, Any]:
        """Return the batched `info` with the totals of the envs in `mask`."""
        return _with_masks(contract.info(*(self._episodes.totals * mask)), mask)


def _with_masks(info: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add a `_key` mask for each `key`, by which Gymnasium marks the envs that have that entry."""
    return info | {f"_{key}": mask.copy() for key in info}
