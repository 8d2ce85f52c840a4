"""The public names of `apic_baselines`."""

from apic_baselines._agents.loading import load_agent
from apic_baselines._agents.training import train
from apic_baselines._apps.diagnosis.report import Diagnosis
from apic_baselines._apps.diagnosis.run import diagnose
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_baselines._evaluation.regret import Regret
from apic_baselines._evaluation.scores import Evaluation, evaluate
from apic_baselines._evaluation.teams import team
from apic_baselines._evaluation.thermodynamics import Thermodynamics, thermodynamics
from apic_baselines._optimum.api import optimal_cost
from apic_baselines._optimum.bridge.api import bridge
from apic_baselines._optimum.result import Optimum
from apic_baselines._optimum.routes.shooting import Extremal, shoot
from apic_baselines._oracle.api import oracle
from apic_baselines._oracle.base import CostToGo, Oracle
from apic_baselines._oracle.rare_events import (
    Probability,
    TransitionPaths,
    hitting_probability,
    transition_paths,
)
from apic_gym._interface.video import save_video

__all__ = [
    "POLICIES",
    "Controller",
    "CostToGo",
    "Diagnosis",
    "Evaluation",
    "Extremal",
    "Optimum",
    "Oracle",
    "Probability",
    "Regret",
    "Rollout",
    "Thermodynamics",
    "TransitionPaths",
    "bridge",
    "diagnose",
    "evaluate",
    "hitting_probability",
    "load_agent",
    "make_policy",
    "optimal_cost",
    "oracle",
    "rollout",
    "save_video",
    "shoot",
    "team",
    "thermodynamics",
    "train",
    "transition_paths",
]
