"""Stable-Baselines3's SAC, unmodified. docs/agents.md says how its settings were chosen."""

import stable_baselines3 as sb3

from apic_baselines._agents.stock import OFF_POLICY, StockAgent, train_stock
from apic_baselines._agents.training import Training


def learn(training: Training) -> StockAgent:
    """Train an agent."""
    return train_stock(training, sb3.SAC, ent_coef="auto_0.01", **OFF_POLICY)
