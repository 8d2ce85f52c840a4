"""The env as the reinforcement learners see it while they train. They are never scored on it."""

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
from apic_gym._interface import as_part, values
from apic_gym._interface.xla import flatten, kernel
from apic_gym.sb3 import ActiveParticlesVecEnv

_values = kernel()(values)


class TrainingEnv(ActiveParticlesVecEnv):
    """Rescales observations, actions and rewards, holds each action, and shapes the reward.

    The shaping adds Φ(before) − Φ(after), with Φ = Ψ·γ/(γ + a·τ) until the end and 0 there. The sum
    over an episode is Φ(start) whatever the agent does, so the best policy stays the same, and the
    spike of Ψ in the last reward is spread over the episode. The learner has an action for every
    coordinate, and those that are not driven are ignored.

    Args:
        decisions: how many actions an episode takes, each held for an equal share of the steps.
        reach: if given, the learner's actions lie in [−1, 1] and 1 stands for this many typical
            controls. Otherwise they count in typical controls.
        reward_scale: holding one typical control on one coordinate costs half of this.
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
        self._scales, self._shape = scales, task.shape
        self._terminal_cost = flatten(as_part(task.terminal_cost))
        self._holds = np.diff(np.linspace(0, task.n_steps, decisions + 1).round().astype(int))
        self._action_unit = scales.action * (reach or 1.0)
        control = float(scales.action) * task.max_control
        cost = task.control_weight * control**2 * task.horizon / decisions
        self.reward_unit = cost / reward_scale

    def reset(self) -> np.ndarray:
        """Start every episode."""
        obs = super().reset()
        self._decision, self._potential = 0, self._shaping(obs)
        return features(self._scales, obs)

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions, in the env's units."""
        self._actions = on_driven(self._scales, actions) * self._action_unit

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Hold the actions until the next decision, or until an episode ends."""
        episodes, rewards = self._episodes, self._potential.copy()
        for _ in range(self._holds[self._decision]):
            rewards += episodes.step(self._actions)
        self._decision = (self._decision + 1) % len(self._holds)
        ended, infos = self._reset_ended(lambda obs: features(self._scales, obs))
        obs = episodes.observe()
        self._potential = self._shaping(obs)
        rewards -= ~ended * self._potential
        return features(self._scales, obs), rewards / self.reward_unit, ended, infos

    def _shaping(self, obs: np.ndarray) -> np.ndarray:
        cost = np.asarray(_values(self._terminal_cost, obs[:, :-1].T.reshape(*self._shape, -1)))
        # Ψ need not be finite before the end, and any Φ leaves the best policy alone.
        return np.where(np.isfinite(cost), cost, 0) * terminal_share(self._scales, obs[:, -1])
