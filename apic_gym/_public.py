"""The public names of `apic_gym`."""

from apic_gym._core.actuators import Actuator, Force
from apic_gym._core.errors import DivergenceError
from apic_gym._core.labels import Labels
from apic_gym._core.part import Part
from apic_gym._core.spaces import Periodic, Sphere, Surface
from apic_gym._core.starts import GaussianStart, UniformStart
from apic_gym._core.task import Task
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._envs.single import ActiveParticlesEnv
from apic_gym._envs.vector import ActiveParticlesVectorEnv
from apic_gym._episodes.pure import State, Trajectories, reset, run_episodes, step
from apic_gym._files.loading import load_task
from apic_gym._parts.actuators import Choices, Propulsion, SharedForce
from apic_gym._parts.alignment import Alignment
from apic_gym._parts.energies import Controlled
from apic_gym._parts.equilibrium.start import EquilibriumStart
from apic_gym._parts.flows import SelfPropulsion, ShearFlow, TaylorGreenFlow, UniformFlow
from apic_gym._parts.landscapes import Bumps, Constant, DoubleWell, GaussianMixture, Sigmoid
from apic_gym._parts.measured import MeasuredLandscape
from apic_gym._parts.measured_media import MeasuredFlow, MeasuredMobility
from apic_gym._parts.mobile_wells import MobileWells
from apic_gym._parts.modifiers import Only, Scheduled
from apic_gym._parts.muller_brown import MullerBrown
from apic_gym._parts.pairs import LennardJones, Morse, SoftRepulsion
from apic_gym._parts.pinned_wells import PinnedWells, fixed_landscape
from apic_gym._parts.potential_control import PotentialControl
from apic_gym._parts.regions import Ball, HalfSpace
from apic_gym._parts.springs import Springs
from apic_gym._parts.targets import CentreOfMassTarget, CircleTarget, PlacesTarget, Target
from apic_gym._parts.traps import GaussianTrap, HarmonicTrap, Tilt
from apic_gym._presets import PRESETS

__all__ = [
    "PRESETS",
    "ActiveParticlesEnv",
    "ActiveParticlesVectorEnv",
    "Actuator",
    "Alignment",
    "Ball",
    "Bumps",
    "CentreOfMassTarget",
    "Choices",
    "CircleTarget",
    "Constant",
    "Controlled",
    "DivergenceError",
    "DoubleWell",
    "EquilibriumStart",
    "Force",
    "GaussianMixture",
    "GaussianStart",
    "GaussianTrap",
    "HalfSpace",
    "HarmonicTrap",
    "Labels",
    "Landmarks",
    "LennardJones",
    "MeasuredFlow",
    "MeasuredLandscape",
    "MeasuredMobility",
    "MobileWells",
    "Morse",
    "MullerBrown",
    "Only",
    "Part",
    "Periodic",
    "PinnedWells",
    "PlacesTarget",
    "PotentialControl",
    "Propulsion",
    "Scheduled",
    "SelfPropulsion",
    "SharedForce",
    "ShearFlow",
    "Sigmoid",
    "SoftRepulsion",
    "Sphere",
    "Springs",
    "State",
    "Surface",
    "Target",
    "Task",
    "TaylorGreenFlow",
    "Tilt",
    "Traits",
    "Trajectories",
    "UniformFlow",
    "UniformStart",
    "fixed_landscape",
    "load_task",
    "reset",
    "run_episodes",
    "step",
]
