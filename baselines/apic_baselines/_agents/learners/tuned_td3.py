"""Stable-Baselines3's TD3, unmodified, with action repeat and tuned hyperparameters."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import stable_baselines3 as sb3
from stable_baselines3.common.noise import NormalActionNoise

from apic_baselines._agents import tuned
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.compiled.env import ScaledEnv
from apic_baselines._agents.compiled.settings import count, number
from apic_baselines._agents.plain_network import Layer
from apic_baselines._agents.training import Training


class Settings(tuned.OffPolicySettings):
    """The hyperparameters, whose defaults `scripts/tune_learners.py` chose.

    Attributes:
        target_rate: how far the target networks move towards the networks, at each actor update.
        policy_delay: the critics' updates for each of the actor's.
    """

    action_range: float = number(1.5)
    noise: float = number(0.8)
    learning_rate: float = number(0.004)
    return_steps: int = count(3, most=100)
    buffer_size: int = count(16_000, most=10**7)
    target_rate: float = number(0.05, most=1)
    policy_delay: int = count(4, most=1000)


def learn(training: Training) -> Agent:
    """Train an agent."""
    return tuned.train_tuned(training, Settings, _build_model, _actor_layers)


def _build_model(settings: Settings, scaled: ScaledEnv, **options: Any) -> sb3.TD3:
    noise = np.full(scaled.action_size, settings.relative_noise)
    return sb3.TD3(
        tau=settings.target_rate,
        action_noise=NormalActionNoise(0 * noise, noise),
        policy_delay=settings.policy_delay,
        target_policy_noise=0.05,
        policy_kwargs={"net_arch": tuned.NETWORK, "optimizer_kwargs": {"fused": True}},
        **settings.options(scaled.repeat),
        **options,
    )


def _actor_layers(model: sb3.TD3) -> Iterable[Layer]:
    return tuned.torch_layers(model.actor.mu)
