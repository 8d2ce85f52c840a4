"""Agents that learn: training them, saving them, and loading them or users' own."""

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.loading import load_agent
from apic_baselines._agents.training import ALGORITHMS, train

__all__ = ["ALGORITHMS", "Agent", "load_agent", "train"]
