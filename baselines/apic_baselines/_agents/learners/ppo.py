"""Aided PPO: Stable-Baselines3's algorithm, with features and reward shaping from the task."""

import math
from typing import Any

import stable_baselines3 as sb3

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.aided_sb3 import AidedSettings, train_aided
from apic_baselines._agents.sb3_policies import SharedPPOPolicy
from apic_baselines._agents.training import Training
from apic_baselines._agents.training_env import TrainingEnv

SETTINGS = AidedSettings(n_envs=32, decisions=20, reach=None, learning_rate=3e-3)
_EXPLORATION = 0.8  # The standard deviation of the action noise, in units of a typical control.
_LARGEST_MINIBATCH = 160


def learn(training: Training) -> Agent:
    """Train an agent."""
    return train_aided(training, SETTINGS, build_model)


def build_model(env: TrainingEnv, total: int, **common: Any) -> sb3.PPO:
    """Build the model, which collects one episode from each env for every round of updates."""
    common["policy_kwargs"]["log_std_init"] = math.log(_EXPLORATION)
    rollout_size = env.num_envs * env.decisions
    sizes = range(2, min(_LARGEST_MINIBATCH, rollout_size) + 1)
    return sb3.PPO(
        SharedPPOPolicy,
        env,
        n_steps=env.decisions,
        batch_size=max((size for size in sizes if not rollout_size % size), default=rollout_size),
        gae_lambda=0.5,
        clip_range=0.3,
        n_epochs=4,
        **common,
    )
