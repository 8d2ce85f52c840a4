"""Stable-Baselines3's SAC, unmodified, with action repeat and tuned hyperparameters."""

from collections.abc import Iterable
from typing import Any

import stable_baselines3 as sb3
import torch

from apic_baselines._agents import tuned
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.compiled.env import ScaledEnv
from apic_baselines._agents.compiled.settings import count, number
from apic_baselines._agents.plain_network import Layer
from apic_baselines._agents.training import Training


class Settings(tuned.OffPolicySettings):
    """The hyperparameters, whose defaults `scripts/tune_learners.py` chose.

    Attributes:
        target_rate: how far the target critics move towards the critics, at each update.
        temperature: the weight of the entropy at the start. SAC then adapts it.
    """

    action_range: float = number(2.0)
    noise: float = number(0.6)
    learning_rate: float = number(0.005)
    return_steps: int = count(2, most=100)
    buffer_size: int = count(8000, most=10**7)
    target_rate: float = number(0.05, most=1)
    temperature: float = number(0.003)


def learn(training: Training) -> Agent:
    """Train an agent."""
    return tuned.train_tuned(training, Settings, _build_model, _actor_layers)


def _build_model(settings: Settings, scaled: ScaledEnv, **options: Any) -> sb3.SAC:
    return sb3.SAC(
        tau=settings.target_rate,
        ent_coef=f"auto_{settings.temperature}",
        target_entropy=settings.target_entropy(scaled.action_size),
        policy_kwargs={"net_arch": tuned.NETWORK, "optimizer_kwargs": {"fused": True}},
        **settings.options(scaled.repeat),
        **options,
    )


def _actor_layers(model: sb3.SAC) -> Iterable[Layer]:
    return tuned.torch_layers(model.actor.latent_pi, model.actor.mu, torch.nn.Tanh())
