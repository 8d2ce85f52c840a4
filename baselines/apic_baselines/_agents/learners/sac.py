"""Aided SAC: Stable-Baselines3's algorithm, with features and reward shaping from the task."""

from typing import Any

import stable_baselines3 as sb3

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.aided_sb3 import AidedSettings, off_policy_options, train_aided
from apic_baselines._agents.sb3_policies import SharedSACPolicy
from apic_baselines._agents.training import Training
from apic_baselines._agents.training_env import TrainingEnv

SETTINGS = AidedSettings(n_envs=64, decisions=16, reach=4.0, learning_rate=8e-3)
_EXPLORATION = 0.4  # The standard deviation of the action noise, in units of a typical control.


def learn(training: Training) -> Agent:
    """Train an agent."""
    return train_aided(training, SETTINGS, build_model)


def build_model(env: TrainingEnv, total: int, **common: Any) -> sb3.SAC:
    """Build the model for a training of `total` decisions."""
    # For a cost of reward_scale·u²/2, this entropy coefficient gives the wanted exploration.
    temperature = SETTINGS.reward_scale * _EXPLORATION**2
    options = off_policy_options(env, total) | common
    return sb3.SAC(SharedSACPolicy, env, ent_coef=temperature, gradient_steps=3, **options)
