"""Who acts in apic-gym: controllers, the optimum, agents and their scores."""

from apic_baselines._agents.loading import load_agent
from apic_baselines._agents.training import train
from apic_baselines._controllers.registry import POLICIES, make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_baselines._evaluation.regret import Regret
from apic_baselines._evaluation.scores import Evaluation, evaluate
from apic_baselines._optimum.api import optimal_cost
from apic_baselines._optimum.result import Optimum
from apic_baselines._routes.shooting import Extremal, shoot

__all__ = [
    "POLICIES",
    "Evaluation",
    "Extremal",
    "Optimum",
    "Regret",
    "Rollout",
    "evaluate",
    "load_agent",
    "make_policy",
    "optimal_cost",
    "rollout",
    "shoot",
    "train",
]
