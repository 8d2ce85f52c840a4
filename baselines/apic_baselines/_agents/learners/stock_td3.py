"""Stable-Baselines3's TD3, unmodified. docs/agents.md says how its settings were chosen."""

import numpy as np
import stable_baselines3 as sb3
from stable_baselines3.common.noise import NormalActionNoise

from apic_baselines._agents.stock import OFF_POLICY, StockAgent, train_stock
from apic_baselines._agents.training import Training


def learn(training: Training) -> StockAgent:
    """Train an agent."""
    ones = np.ones(training.task.action_size)
    noise = NormalActionNoise(0 * ones, 0.3 * ones)
    return train_stock(
        training, sb3.TD3, action_noise=noise, target_policy_noise=0.05, **OFF_POLICY
    )
