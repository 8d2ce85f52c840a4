"""CrossQ (Bhatt et al., 2024) from sbx, unmodified, with action repeat and tuned hyperparameters.

CrossQ is SAC with batch normalisation in place of target networks. sbx keeps the first learning
rate of a schedule throughout.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import sbx
from sbx.common.jax_layers import BatchRenorm

from apic_baselines._agents import tuned
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.compiled.env import ScaledEnv
from apic_baselines._agents.compiled.settings import count, number
from apic_baselines._agents.plain_network import Layer
from apic_baselines._agents.training import Training


class Settings(tuned.OffPolicySettings):
    """The hyperparameters, whose defaults `scripts/tune_learners.py` chose.

    Attributes:
        critic_width: the units in each of the critics' two hidden layers.
        temperature: the weight of the entropy at the start. CrossQ then adapts it.
    """

    action_range: float = number(1.5)
    noise: float = number(0.6)
    learning_rate: float = number(0.001)
    critic_width: int = count(64, most=4096)
    return_steps: int = count(3, most=100)
    buffer_size: int = count(8000, most=10**7)
    temperature: float = number(0.01)


def learn(training: Training) -> Agent:
    """Train an agent."""
    try:
        return tuned.train_tuned(training, Settings, _build_model, _actor_layers)
    finally:
        # sbx compiles anew for each model, and JAX would keep all that code. After some dozens of
        # runs, the process would reach Linux's limit on memory mappings and crash.
        jax.clear_caches()


def _build_model(settings: Settings, scaled: ScaledEnv, **options: Any) -> Any:
    return sbx.CrossQ(
        ent_coef=f"auto_{settings.temperature}",
        target_entropy=settings.target_entropy(scaled.action_size),
        policy_kwargs={"net_arch": {"pi": tuned.NETWORK, "qf": [settings.critic_width] * 2}},
        **settings.options(scaled.repeat),
        **options,
    )


def _actor_layers(model: Any) -> Iterator[Layer]:
    """Yield the layers of the deterministic policy, with each batch normalisation frozen."""
    state = model.policy.actor_state
    weights, statistics = jax.device_get((state.params, state.batch_stats))
    for i, activation in enumerate(["relu"] * len(tuned.NETWORK) + ["tanh"]):
        norm, seen = weights[f"BatchRenorm_{i}"], statistics[f"BatchRenorm_{i}"]
        scale = norm["scale"] / np.sqrt(seen["var"] + BatchRenorm.epsilon)
        yield Layer("affine", (scale, norm["bias"] - scale * seen["mean"]))
        yield Layer("dense", (weights[f"Dense_{i}"]["kernel"], weights[f"Dense_{i}"]["bias"]))
        yield Layer(activation)
