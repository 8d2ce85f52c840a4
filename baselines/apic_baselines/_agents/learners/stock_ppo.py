"""Stable-Baselines3's PPO, unmodified. docs/agents.md says how its settings were chosen."""

import stable_baselines3 as sb3

from apic_baselines._agents.stock import StockAgent, train_stock
from apic_baselines._agents.training import Training


def learn(training: Training) -> StockAgent:
    """Train an agent."""
    # PPO drops its own default for Adam's epsilon when it is given any `optimizer_kwargs`.
    policy = {"log_std_init": -1.5, "optimizer_kwargs": {"eps": 1e-5}}
    return train_stock(
        training,
        sb3.PPO,
        gamma=1.0,
        learning_rate=3e-3,
        gae_lambda=0.98,
        n_steps=128,
        batch_size=1024,
        policy_kwargs=policy,
    )
