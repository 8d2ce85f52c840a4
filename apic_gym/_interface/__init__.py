"""All that `apic_baselines` may use of `apic_gym` besides its public names.

It is the simulator, with three toolboxes beside it: `xla`, `support`, and `drawing` for pygame.
docs/architecture.md describes each name. None is public, so any may change with its users.
"""

from apic_gym._core.dynamics import (
    advance,
    displacement,
    drift,
    drift_pullback,
    noise_scale,
    step_costs,
)
from apic_gym._core.part import as_part, curvatures, distances, gradients, landmarks, terms, values
from apic_gym._core.simulation import Law, Steering, Step, simulate, take_step, uncontrolled
from apic_gym._core.starts import Start
from apic_gym._core.task import start_of
from apic_gym._core.types import Batch, Values
from apic_gym._episodes.batch import Episodes
from apic_gym._episodes.rules import control_of, draw_starts, episode_key, observe
from apic_gym._parts.spline import b_spline

__all__ = [
    "Batch", "Episodes", "Law", "Start", "Steering", "Step", "Values", "advance", "as_part",
    "b_spline", "control_of", "curvatures", "displacement", "distances", "draw_starts", "drift",
    "drift_pullback", "episode_key", "gradients", "landmarks", "noise_scale", "observe", "simulate",
    "start_of", "step_costs", "take_step", "terms", "uncontrolled", "values",
]  # fmt: skip
