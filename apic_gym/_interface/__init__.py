"""All that `apic_baselines` may use of `apic_gym`, besides its public names.

`drawing` beside this module has the few further names that need pygame or Matplotlib.
docs/architecture.md describes each name. None is public, so any may change along with its users.
"""

from apic_gym._core import checks, dynamics, fields, periodic
from apic_gym._core.actions import ActionSet
from apic_gym._core.simulation import ControlWithNoise, Step, simulate, take_step
from apic_gym._core.starts import Start, as_start
from apic_gym._core.types import Batch, Values
from apic_gym._envs.agent_spaces import AgentSpaces
from apic_gym._episodes import meter, observations
from apic_gym._episodes.batch import Episodes
from apic_gym._episodes.lockstep import play_in_lockstep
from apic_gym._episodes.rules import draw_starts, episode_key
from apic_gym._files.loading import TaskSource
from apic_gym._interface import densities, task_files, video
from apic_gym._interface.task_info import TaskInfo
from apic_gym._io import cleanup, files
from apic_gym._io.messages import format_number
from apic_gym._io.progress import Progress
from apic_gym._xla import interpolation, vectors
from apic_gym._xla.kernels import ByIdentity, flatten, kernel, on_device

__all__ = [
    "ActionSet", "AgentSpaces", "Batch", "ByIdentity", "ControlWithNoise", "Episodes", "Progress",
    "Start",
    "Step", "TaskInfo", "TaskSource", "Values", "as_start", "checks", "cleanup",
    "densities", "draw_starts", "dynamics",
    "episode_key", "fields", "files", "flatten", "format_number", "interpolation", "kernel",
    "meter", "observations", "on_device", "periodic", "play_in_lockstep",
    "simulate", "take_step", "task_files", "vectors",
    "video",
]  # fmt: skip
