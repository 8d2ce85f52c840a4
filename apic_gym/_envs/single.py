"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from apic_gym._envs import contract
from apic_gym._envs.base import BaseEnv
from apic_gym._episodes.one_episode import OneEpisode
from apic_gym._files.loading import TaskSource, load_task


class ActiveParticlesEnv(BaseEnv, gym.Env[np.ndarray, np.ndarray]):
    """Steer noisy, interacting particles across an energy landscape.

    The aim is to minimise the expected sum of control effort, running cost and terminal cost.

    ## Action space
    float32 in [−1, 1], one entry for each coordinate that the control acts on, in row-major order.
    The control is u = `task.max_control` · clip(action). That is for the default actuator, `Force`.
    Another `task.actuator` defines its own space and control cost. `Choices` is `Discrete`.

    ## Observation space
    float32: the positions, flattened, and then the fraction k/n of the steps taken. With
    `feedback=False`, it is that fraction alone.

    ## Rewards
    The reward is minus the step's cost (γ/2·|u|² + q(x))·dt, where γ is `task.control_weight` and
    q is the running cost at the positions x. The last step also subtracts the terminal cost Ψ(x),
    so an episode's return is minus its cost. `info` holds the episode's totals so far:
    `work` (Σ |u|²·dt), `control_cost`, `running_cost`, `terminal_cost` and `cost`. With a
    `PotentialControl`, `work` and `control_cost` add up to the thermodynamic work by the last step.

    ## Starting state
    Drawn from `task.start`, or set by `reset(options={"positions": x})`.

    ## Episode end
    The last step, n = `task.n_steps`, sets `terminated`, and so does a step into the stopping
    region `task.stop`. The horizon is part of the problem, so `truncated` is never set.

    ## Arguments
    `task` is a `Task`, a preset's name or a task file. Further keywords override its arguments,
    as in `gym.make("ActiveParticles-v0", diffusion=0.0)`. Set the attribute `task` to change it
    from the next reset on.

    With `action_repeat=r`, a call of `step` holds its action for r steps of the task, or until the
    episode ends, and returns the sum of their rewards. `render_theme="light"` draws on white.
    """

    metadata = contract.METADATA
    _episodes_class = OneEpisode
    _episodes: OneEpisode

    def __init__(
        self,
        task: TaskSource = "default",
        render_mode: str | None = None,
        *,
        action_repeat: int = 1,
        render_theme: str = "dark",
        **overrides: Any,
    ) -> None:
        self._init_episodes(load_task(task, **overrides), 1, render_mode, action_repeat)
        self.render_theme = render_theme
        self.metadata = dict(self.metadata)  # Vector envs and wrappers write to it.
        self.action_space = contract.action_space(self.task, self._episodes.repeat)
        self.observation_space = contract.observation_space(self.task)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode."""
        positions = contract.start_option(options, self._episodes.shape)
        super().reset(seed=seed)
        self._episodes.generators = [self.np_random]
        self._episodes.reset(positions=positions)
        if self._render_mode == "human":
            self.render()
        return self._episodes.observe()[0], contract.info(*np.zeros(4))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Hold the action for `action_repeat` steps. An error leaves the episode unchanged."""
        obs, reward, terminated, totals = self._episodes.step_one(action)
        if self._render_mode == "human":
            self.render()
        # TorchRL reads the `dtype` of each entry, so the totals must stay NumPy scalars.
        info = contract.info(totals[0], totals[1], totals[2], totals[3])  # Faster than unpacking.
        return obs, reward, terminated, False, info

    def render(self) -> Any:
        """Draw the episode so far: an (H, W, 3) array for `rgb_array`, a window for `human`."""
        if self.render_mode is None:
            gym.logger.warn("render() draws nothing: pass render_mode='rgb_array' or 'human'")
        return self._render_episodes(self.metadata["render_fps"])[0]

    def close(self) -> None:
        """Close this env's window, and no other."""
        self._close_windows()
