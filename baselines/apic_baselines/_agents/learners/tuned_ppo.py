"""Stable-Baselines3's PPO, unmodified, with action repeat and tuned hyperparameters."""

import math
from collections.abc import Iterable
from typing import Any

import stable_baselines3 as sb3

from apic_baselines._agents import tuned
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.compiled.env import ScaledEnv
from apic_baselines._agents.compiled.settings import count, number
from apic_baselines._agents.plain_network import Layer
from apic_baselines._agents.training import Training


class Settings(tuned.SharedSettings):
    """The hyperparameters, whose defaults `scripts/tune_learners.py` chose.

    Attributes:
        epochs, gae_lambda, clip_range: as in Stable-Baselines3.
    """

    action_range: float = number(3.0)
    noise: float = number(1.8)
    learning_rate: float = number(0.003)
    epochs: int = count(15, most=1000)
    gae_lambda: float = number(0.9, most=1)
    clip_range: float = number(0.2)


def learn(training: Training) -> Agent:
    """Train an agent."""
    return tuned.train_tuned(training, Settings, _build_model, _actor_layers)


def _build_model(settings: Settings, scaled: ScaledEnv, **options: Any) -> sb3.PPO:
    policy = {
        "net_arch": tuned.NETWORK,
        "log_std_init": math.log(settings.relative_noise),
        "optimizer_kwargs": {"fused": True, "eps": 1e-5},  # The default update, but faster.
    }
    return sb3.PPO(
        n_steps=scaled.decisions,
        batch_size=scaled.decisions * tuned.ENVS // 4,
        n_epochs=settings.epochs,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        policy_kwargs=policy,
        **options,
    )


def _actor_layers(model: sb3.PPO) -> Iterable[Layer]:
    return tuned.torch_layers(model.policy.mlp_extractor.policy_net, model.policy.action_net)
