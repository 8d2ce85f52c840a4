"""All that `apic_baselines` may use of `apic_gym` besides its public names.

It is the simulator, with three toolboxes beside it: `xla`, `support`, and `drawing` for pygame.
docs/architecture.md describes each name. None is public, so any may change with its users.
"""

from apic_gym._core.clock import time_of
from apic_gym._core.dynamics import (
    admitted,
    advance,
    displacement,
    drift,
    drift_pullback,
    is_running,
    kick_for,
    move_of,
    noise_scale,
    step_costs,
    stops,
)
from apic_gym._core.fields import curvatures, gradients, landmarks, values
from apic_gym._core.part import as_part
from apic_gym._core.simulation import Law, Steering, Step, simulate, take_step, uncontrolled
from apic_gym._core.spaces import Curved, periods_of
from apic_gym._core.starts import Start
from apic_gym._core.task import (
    check_own_start,
    count_pinned,
    driven_mask,
    is_steady,
    space_of,
    start_of,
)
from apic_gym._core.terms import terms
from apic_gym._core.types import Batch, Values
from apic_gym._envs.roster import Roster
from apic_gym._episodes import observations
from apic_gym._episodes.batch import Episodes
from apic_gym._episodes.rules import (
    HELD_OUT,
    TRAINING,
    draw_starts,
    episode_key,
    on_landscape,
)
from apic_gym._parts.goals import goal_distances as distances
from apic_gym._parts.spline import b_spline

__all__ = [
    "HELD_OUT", "TRAINING", "Batch", "Curved", "Episodes", "Law", "Roster", "Start", "Steering",
    "Step", "Values", "admitted", "advance", "as_part", "b_spline", "check_own_start",
    "count_pinned", "curvatures", "displacement", "distances", "draw_starts", "drift",
    "drift_pullback", "driven_mask", "episode_key", "gradients", "is_running",
    "is_steady", "kick_for", "landmarks", "move_of", "noise_scale", "observations", "on_landscape",
    "periods_of", "simulate", "space_of", "start_of", "step_costs", "stops", "take_step",
    "terms", "time_of", "uncontrolled", "values",
]  # fmt: skip
