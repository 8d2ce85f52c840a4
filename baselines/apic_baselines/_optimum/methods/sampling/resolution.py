"""Declared wells and stopping regions that are too small for sampled paths to hit.

Even weights say nothing of a place that no path reaches. The search for routes does go there, so F
may lie anywhere down to the cost of the best route.
"""

import numpy as np

from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.proposal import VARIANCES
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.result import Solution

_RARELY = 0.01  # If fewer of the steps that aim at a place hit it, a small sample may miss it.


def with_resolution_doubt(model: Model, found: Solution, route_cost: float) -> Solution:
    """Add a doubt if the task declares such a place. `route_cost` is that of the best route."""
    task, (_, running, terminal, stop) = model.task, model.landmarks
    noise = np.sqrt(2 * task.diffusion * task.dt * model.mobility)
    # The optimal paths keep to the part of a well that lies within 1/β of its bottom.
    depths = -task.beta * np.append(task.dt * running.heights, terminal.heights)
    wells = np.append(running.widths, terminal.widths)[depths > 1] / np.sqrt(depths[depths > 1])
    # A proposal narrows its noise in a well, which has a curvature, but not at a stop.
    shares = np.append(wells / (noise * VARIANCES[0] ** 0.5), stop.widths / noise)
    if not np.any(shares ** task.shape[1] < _RARELY):
        return found
    doubt = max(found.value - route_cost, 0.0) if np.isfinite(route_cost) else np.inf
    return found.with_doubts({Doubt.SMALL_TARGET: doubt})
