"""Times, weights and limits that suit a crossing."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from apic_baselines._apps.drafting.crossing import Crossing
from apic_gym._interface.support import Survey, surveyed

_REACH = 3.0  # In kT above the way's summit. Paths seldom go higher.
_STIFFNESS = 0.25  # dt·V″/η at the sharpest place. `apic solve` warns from 1.
_FEWEST_STEPS, _MOST_STEPS = 100, 1000  # More take minutes to solve.
_BLURS = (0.0, 1.0, 2.0, 4.0)  # In grid steps. The least that will do is taken.
_RELUCTANCE = 8.0  # Staying costs this many crossings, and so stopping halfway costs two.


class Scales(NamedTuple):
    """The keys of these names. `weight` is the target's."""

    diffusion: float
    horizon: float
    dt: float
    max_control: float
    weight: float
    smoothing: float


def choose_scales(
    survey: Survey, crossing: Crossing, thermal_energy: float, diffusion: float | None
) -> Scales:
    """Without a diffusion, choose one that makes the horizon about 1."""
    energy = crossing.climb + 2 * thermal_energy
    # In this time, the drag along the way costs about a quarter of the climb.
    time_by_friction = crossing.length**2 / energy
    diffusion = diffusion or rounded(thermal_energy * time_by_friction)
    friction = thermal_energy / diffusion
    horizon = rounded(friction * time_by_friction)

    ceiling = crossing.summit + _REACH * thermal_energy
    for smoothing in (blur for blur in _BLURS if 4 * blur < min(survey.heights.shape)):
        slope, curvature = _steepness(survey, smoothing, ceiling)
        steps = max(horizon * curvature / (_STIFFNESS * friction), _FEWEST_STEPS)
        if steps <= _MOST_STEPS:
            break
    dt = horizon / rounded(steps, up=True)
    horizon = min(horizon, _MOST_STEPS * dt)

    weight = float(f"{_RELUCTANCE * energy / crossing.distance**2:.2g}")
    # To climb takes twice the slope. A path that is late is pulled by ∇Ψ/γ, where γ = η/2.
    push = (2 * slope + 4 * weight * crossing.distance) / friction
    return Scales(diffusion, horizon, dt, rounded(push, up=True), weight, smoothing)


def rounded(value: float, up: bool = False) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = int(np.floor(np.log10(value)))
    choices = np.array([float(f"{digit}e{power}") for digit in (1, 2, 5, 10)])
    misses = np.log(choices / value)
    return float(choices[np.argmax(misses > -1e-9) if up else np.abs(misses).argmin()])


def _steepness(survey: Survey, smoothing: float, ceiling: float) -> tuple[float, float]:
    """The greatest slope and the greatest curvature below a height."""
    heights = surveyed(survey.heights, survey.bounds, survey.periodic, None, smoothing).heights.T
    steps = np.ptp(survey.bounds, axis=1) / (np.array(heights.shape) - 1)
    slopes, curvatures = np.zeros((2, *heights.shape))
    for axis, step in enumerate(steps):
        mode = "grid-wrap" if survey.periodic[axis] else "nearest"
        line = heights.take(range(heights.shape[axis] - survey.periodic[axis]), axis)
        for total, stencil in (
            (slopes, [0, -1 / step, 1 / step]),
            (curvatures, [1, -2, 1] / step**2),
        ):
            change = ndimage.correlate1d(line, stencil, axis, mode=mode)
            total += np.abs(change.take(range(heights.shape[axis]), axis, mode="wrap"))
    is_reached = ceiling >= survey.heights.T
    return float(slopes[is_reached].max()), float(curvatures[is_reached].max())
