"""Aided TD3: Stable-Baselines3's algorithm, with features and reward shaping from the task."""

from typing import Any

import numpy as np
import stable_baselines3 as sb3
from stable_baselines3.common.noise import NormalActionNoise

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.aided_sb3 import AidedSettings, off_policy_options, train_aided
from apic_baselines._agents.sb3_policies import SharedTD3Policy
from apic_baselines._agents.training import Training
from apic_baselines._agents.training_env import TrainingEnv

_REACH = 4.0
SETTINGS = AidedSettings(n_envs=64, decisions=16, reach=_REACH, learning_rate=5e-3)
_EXPLORATION = 0.8  # The standard deviation of the action noise, in units of a typical control.


def learn(training: Training) -> Agent:
    """Train an agent."""
    return train_aided(training, SETTINGS, build_model)


def build_model(env: TrainingEnv, total: int, **common: Any) -> sb3.TD3:
    """Build the model for a training of `total` decisions."""
    noise_std = np.full(env.action_space.shape or (), _EXPLORATION / _REACH)
    return sb3.TD3(
        SharedTD3Policy,
        env,
        action_noise=NormalActionNoise(0 * noise_std, noise_std),
        gradient_steps=4,
        target_policy_noise=0.02,
        target_noise_clip=0.05,
        **off_policy_options(env, total) | common,
    )
