"""The public names of `apic_gym`."""

from apic_gym._core.errors import DivergenceError
from apic_gym._core.part import Part
from apic_gym._core.starts import GaussianStart, UniformStart
from apic_gym._core.task import Task
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._envs.single import ActiveParticlesEnv
from apic_gym._envs.vector import ActiveParticlesVectorEnv
from apic_gym._episodes.pure import State, Trajectories, reset, run_episodes, step
from apic_gym._files.loading import load_task
from apic_gym._parts.landscapes import Bumps, DoubleWell, GaussianMixture, HarmonicTrap
from apic_gym._parts.measured import MeasuredLandscape
from apic_gym._parts.muller_brown import MullerBrown
from apic_gym._parts.pairs import LennardJones, Morse, SoftRepulsion
from apic_gym._parts.springs import Springs
from apic_gym._parts.targets import CentreOfMassTarget, CircleTarget, PlacesTarget, Target
from apic_gym._presets import PRESETS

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
    "Landmarks",
    "LennardJones",
    "MeasuredLandscape",
    "Morse",
    "MullerBrown",
    "Part",
    "PlacesTarget",
    "SoftRepulsion",
    "Springs",
    "State",
    "Target",
    "Task",
    "Traits",
    "Trajectories",
    "UniformStart",
    "load_task",
    "reset",
    "run_episodes",
    "step",
]
