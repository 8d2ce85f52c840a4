"""Gymnasium environments that steer noisy, interacting particles across rugged landscapes."""

import gymnasium as _gym

from apic_gym._envs.single import ActiveParticlesEnv
from apic_gym._envs.vector import ActiveParticlesVectorEnv
from apic_gym._errors import DivergenceError
from apic_gym._files.loading import ENTRY_POINT as _ENTRY_POINT
from apic_gym._files.loading import load_task
from apic_gym._functional import State, reset, step
from apic_gym._parts.landscapes import Bumps, DoubleWell, GaussianMixture, HarmonicTrap
from apic_gym._parts.measured import MeasuredLandscape
from apic_gym._parts.springs import Springs
from apic_gym._parts.targets import CentreOfMassTarget, CircleTarget, Target
from apic_gym._presets import PRESETS
from apic_gym._starts import GaussianStart, UniformStart
from apic_gym._task import Task

__version__ = "0.2.0"

__all__ = [
    "PRESETS",
    "ActiveParticlesEnv",
    "ActiveParticlesVectorEnv",
    "Bumps",
    "CentreOfMassTarget",
    "CircleTarget",
    "DivergenceError",
    "DoubleWell",
    "GaussianMixture",
    "GaussianStart",
    "HarmonicTrap",
    "MeasuredLandscape",
    "Springs",
    "State",
    "Target",
    "Task",
    "UniformStart",
    "load_task",
    "reset",
    "step",
]

for _name, _id in PRESETS.items():
    _gym.register(
        _id,
        entry_point=_ENTRY_POINT,
        vector_entry_point="apic_gym:ActiveParticlesVectorEnv",
        kwargs={"task": _name},
        # The env keeps both promises itself. The passive checker would also remember a first step
        # that raised, and then fail on the next.
        order_enforce=False,
        disable_env_checker=True,
    )
