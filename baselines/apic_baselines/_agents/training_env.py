"""The env that PPO, SAC and TD3 train on. Scoring always uses the unmodified env."""

from typing import Any

import gymnasium as gym
import numpy as np

from apic_baselines._agents.scales import (
    Scales,
    count_features,
    features,
    on_driven,
    terminal_share,
)
from apic_gym import Task
from apic_gym._interface import fields, flatten, kernel, observations
from apic_gym.sb3 import ActiveParticlesVecEnv

_values = kernel()(fields.values)


class TrainingEnv(ActiveParticlesVecEnv):
    """A vector env with normalised units, action repeat and potential-based reward shaping.

    The shaping adds Φ(before) − Φ(after) to each reward. Φ estimates the cost-to-go as a fraction
    (`terminal_share`) of the terminal cost Ψ at the current positions, and is 0 once the episode
    has ended. The sum over an episode is Φ(start) whatever the agent does, so the best policy stays
    the same, and the spike of Ψ in the last reward is spread over the episode.

    The learner has an action for every coordinate. Actions on coordinates that the task does not
    let it control are ignored.

    Args:
        decisions: how many actions an episode takes, each held for an equal share of the steps.
        reach: if given, the learner's actions lie in [−1, 1], and 1 stands for `reach` times the
            typical control `scales.action`. Otherwise actions are in units of the typical control.
        reward_scale: sets the unit of reward. Applying the typical control to one coordinate for
            one decision gives a reward of −reward_scale/2.
    """

    def __init__(
        self,
        task: Task,
        scales: Scales,
        n_envs: int,
        decisions: int,
        reach: float | None,
        reward_scale: float,
    ) -> None:
        n, d = task.shape
        bound = 1.0 if reach else float(1 / scales.action)
        super().__init__(n_envs, task)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, (n, count_features(scales)), np.float32
        )
        self.action_space = gym.spaces.Box(-bound, bound, (n * d,), np.float32)
        self.decisions = decisions
        self._scales, self._shape = scales, task.shape
        self._terminal_cost = flatten(fields.as_part(task.terminal_cost))
        self._steps_per_decision = np.diff(
            np.linspace(0, task.n_steps, decisions + 1).round().astype(int)
        )
        self._action_unit = scales.action * (reach or 1.0)
        control = float(scales.action) * task.max_control
        cost = task.control_weight * control**2 * task.horizon / decisions
        self.reward_unit = cost / reward_scale

    def reset(self) -> np.ndarray:
        """Reset all envs, and return the features of their first observations."""
        obs = super().reset()
        self._decision = 0
        self._last_shaping = self._shaping_potential(obs)
        return features(self._scales, obs)

    def step_async(self, actions: np.ndarray) -> None:
        """Convert the learner's actions to the env's units, and store them for `step_wait`."""
        self._actions = on_driven(self._scales, actions) * self._action_unit

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Hold the actions until the next decision, or until an episode ends.

        Returns the features, shaped rewards, end flags and infos. Envs whose episode has ended are
        reset.
        """
        episodes = self._episodes
        rewards = self._last_shaping.copy()  # The shaping term Φ(before).
        for _ in range(self._steps_per_decision[self._decision]):
            rewards += episodes.step(self._actions)
        self._decision = (self._decision + 1) % len(self._steps_per_decision)
        ended, infos = self._reset_ended(lambda obs: features(self._scales, obs))
        obs = episodes.observe()
        self._last_shaping = self._shaping_potential(obs)
        rewards -= ~ended * self._last_shaping  # Φ(after), which is 0 at the end of an episode.
        return features(self._scales, obs), rewards / self.reward_unit, ended, infos

    def _shaping_potential(self, obs: np.ndarray) -> np.ndarray:
        """Return the shaping potential Φ for each observation in a batch."""
        x, progress = observations.positions(obs, self._shape), observations.progress(obs)
        cost = np.asarray(_values(self._terminal_cost, np.moveaxis(x, 0, -1)))
        # The terminal cost may be non-finite mid-episode. Using 0 there is safe, because the best
        # policy is the same for every choice of Φ.
        return np.where(np.isfinite(cost), cost, 0) * terminal_share(self._scales, progress)
