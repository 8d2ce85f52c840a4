"""Account for declared wells and stopping regions that are too small for sampled paths to hit.

Even importance weights say nothing about a region that no path reaches. The route search does aim
at such regions, so the true F may be as low as the cost of the best route.
"""

import numpy as np

from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.proposal import VARIANCE_LIMITS
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Solution

# If a step aimed at a region hits it with a lower probability, a small sample may miss the region.
_MIN_HIT_PROBABILITY = 0.01


def with_resolution_doubt(model: Model, solution: Solution, route_cost: float) -> Solution:
    """Add a doubt to the solution if a well or a stopping region is too small for paths to hit.

    The doubt, an estimate of systematic error, is the amount by which the solution's value exceeds
    `route_cost`, the cost of the best noise-free route. It is infinite if no route was found.
    """
    task = model.task
    _, running, terminal, stop = model.landmarks
    noise = np.sqrt(2 * task.diffusion * task.dt * model.mobility)
    # The optimal paths stay in the part of a well where the cost is within 1/β of its minimum.
    depths = -task.beta * np.append(task.dt * running.heights, terminal.heights)
    is_deep = depths > 1
    well_widths = np.append(running.widths, terminal.widths)[is_deep] / np.sqrt(depths[is_deep])
    # A well's curvature makes a proposal narrow its noise. A stopping region has no such effect.
    relative_widths = np.append(
        well_widths / (noise * VARIANCE_LIMITS[0] ** 0.5), stop.widths / noise
    )
    if not np.any(relative_widths ** task.shape[1] < _MIN_HIT_PROBABILITY):
        return solution
    doubt = max(solution.value - route_cost, 0.0) if np.isfinite(route_cost) else np.inf
    return solution.with_doubts({Doubt.SMALL_TARGET: doubt})
