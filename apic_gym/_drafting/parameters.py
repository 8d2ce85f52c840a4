"""Choose a new task's horizon, time step, target weight and control limit from its landscape."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from apic_gym._drafting.crossing import Crossing
from apic_gym._parts.height_grids import PreparedGrid, load_height_grid

# Ignore terrain more than this many kT above the crossing's highest point. Paths seldom go there.
_MARGIN_IN_KT = 3.0
# The limit on dt·V″/η where the curvature V″ is largest. `apic solve` warns at 1 and above.
_MAX_STIFFNESS = 0.25
_MIN_STEPS, _MAX_STEPS = 100, 1000  # A task with more steps takes minutes to solve.
# Smoothing widths in grid steps. The smallest one that keeps the number of steps in range is used.
_SMOOTHINGS = (0.0, 1.0, 2.0, 4.0)
# The terminal cost of staying at the start, as a multiple of the energy needed to cross. The cost
# is quadratic, so stopping halfway still costs twice that energy.
_STAYING_COST = 8.0


class TaskParameters(NamedTuple):
    """Values for the task file's keys of the same names. `weight` belongs to the target."""

    diffusion: float
    horizon: float
    dt: float
    max_control: float
    weight: float
    smoothing: float


def choose_parameters(
    survey: PreparedGrid, crossing: Crossing, thermal_energy: float, diffusion: float | None
) -> TaskParameters:
    """Choose task parameters for which crossing the barrier is worthwhile and well resolved.

    `survey` is the landscape's grid of heights, and `crossing` is a low path from the start to the
    target. If `diffusion` is None, it is chosen so that the horizon is about 1. A rough landscape
    is smoothed if it would need too many time steps. If that is not enough, the horizon is
    shortened.
    """
    energy = crossing.climb + 2 * thermal_energy
    # With the friction η, moving along the path in a time T has a control cost of η·length²/(4·T).
    # A horizon of η·length²/energy makes that a quarter of `energy`.
    time_per_friction = crossing.length**2 / energy
    diffusion = diffusion or round_to_1_2_5(thermal_energy * time_per_friction)
    friction = thermal_energy / diffusion
    horizon = round_to_1_2_5(friction * time_per_friction)

    ceiling = crossing.summit + _MARGIN_IN_KT * thermal_energy
    for smoothing in (blur for blur in _SMOOTHINGS if 4 * blur < min(survey.heights.shape)):
        slope, curvature = _max_slope_and_curvature(survey, smoothing, ceiling)
        steps = max(horizon * curvature / (_MAX_STIFFNESS * friction), _MIN_STEPS)
        if steps <= _MAX_STEPS:
            break
    dt = horizon / round_to_1_2_5(steps, up=True)
    horizon = min(horizon, _MAX_STEPS * dt)

    # The terminal cost is weight·distance², and staying at the start must cost more than crossing.
    weight = float(f"{_STAYING_COST * energy / crossing.distance**2:.2g}")
    # An optimal climb needs a force of twice the slope. A path that is still far from the target
    # near the end also gets the control ∇Ψ/γ, where Ψ is the terminal cost and γ = η/2 is the
    # weight of the control cost.
    peak_control = (2 * slope + 4 * weight * crossing.distance) / friction
    return TaskParameters(
        diffusion, horizon, dt, round_to_1_2_5(peak_control, up=True), weight, smoothing
    )


def round_to_1_2_5(value: float, up: bool = False) -> float:
    """Round to 1, 2 or 5 times a power of ten: the nearest on a log scale, or the next one `up`."""
    power = int(np.floor(np.log10(value)))
    choices = np.array([float(f"{digit}e{power}") for digit in (1, 2, 5, 10)])
    log_ratios = np.log(choices / value)
    return float(choices[np.argmax(log_ratios > -1e-9) if up else np.abs(log_ratios).argmin()])


def _max_slope_and_curvature(
    survey: PreparedGrid, smoothing: float, ceiling: float
) -> tuple[float, float]:
    """Return the largest slope and curvature of the smoothed landscape below the height `ceiling`.

    `survey` is the grid of heights, and `smoothing` is the width of a Gaussian blur, in grid steps.
    The slope and the curvature are absolute finite differences, summed over the axes.
    """
    heights = load_height_grid(
        survey.heights, survey.bounds, survey.periodic, None, smoothing
    ).heights.T
    spacings = np.ptp(survey.bounds, axis=1) / (np.array(heights.shape) - 1)
    slopes, curvatures = np.zeros((2, *heights.shape))
    for axis, spacing in enumerate(spacings):
        mode = "grid-wrap" if survey.periodic[axis] else "nearest"
        # A periodic axis ends with a copy of its first point, which is left out of the differences.
        line = heights.take(range(heights.shape[axis] - survey.periodic[axis]), axis)
        for total, stencil in (
            (slopes, [0, -1 / spacing, 1 / spacing]),
            (curvatures, [1, -2, 1] / spacing**2),
        ):
            change = ndimage.correlate1d(line, stencil, axis, mode=mode)
            total += np.abs(change.take(range(heights.shape[axis]), axis, mode="wrap"))
    is_reached = ceiling >= survey.heights.T
    return float(slopes[is_reached].max()), float(curvatures[is_reached].max())
