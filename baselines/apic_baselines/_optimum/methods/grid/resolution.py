"""Checking that a grid is fine enough for the task's drift and costs.

Comparing F on two grids is not enough, because they agree if both miss the same narrow feature.
"""

import numpy as np

from apic_baselines._optimum.methods.grid.mesh import Mesh, finite_fields
from apic_baselines._optimum.methods.grid.sweep import HUGE
from apic_gym import Landmarks

_TIMES_CHECKED = 4  # The number of steps at which the fields of a time-dependent task are checked.


def missed_landmark_saving(mesh: Mesh, stop_saving: float) -> float:
    """Estimate the most by which a landmark too narrow for `mesh` could lower the optimal cost.

    A landmark is a well, a hill or a stopping region that a part of the task declares. Only those
    in or near the box count. `stop_saving` is the most that reaching a stopping region could save.
    """
    task = mesh.model.task
    potential, running, terminal, stop = mesh.model.landmarks
    low, high = mesh.box.reshape(2, *task.shape)
    wraps, spacing = np.reshape(mesh.axes.wraps, task.shape), mesh.spacing.max()

    def missed_heights(marks: Landmarks) -> np.ndarray:
        """Return the landmarks' heights, with 0 for those that are resolved or outside the box."""
        x, margin = marks.points[:, None], 3 * marks.widths[:, None, None]
        is_outside = (x < low - margin) | (x > high + margin)
        is_reachable = (wraps | ~is_outside).all(2).any(1)
        return marks.heights * (is_reachable & (marks.widths < spacing))

    # A Gaussian's steepest slope is e^(−1/2)·height/width, and that force may replace the control.
    speeds = np.exp(-0.5) * missed_heights(potential) / potential.widths / task.friction
    speeds *= mesh.model.mobility**0.5
    savings = [
        task.control_weight / 2 * task.horizon * speeds**2,
        -task.horizon * missed_heights(running),
        -missed_heights(terminal),
        (missed_heights(stop) != 0) * stop_saving,
    ]
    return task.shape[0] * float(np.concatenate(savings).max(initial=0))


def interpolation_error(mesh: Mesh, budget: float) -> float:
    """Return the error of interpolating the drift and both costs, relative to a path's cost.

    The error is a mean over random positions in the box. A path's cost is taken as `budget` + 1/β.
    """
    times = np.unique(mesh.model.probe_times(_TIMES_CHECKED))
    return float(np.mean([_interpolation_error_at(mesh, budget, t) for t in times]))


def _interpolation_error_at(mesh: Mesh, budget: float, t: float) -> float:
    """Return the mean error of interpolating the drift and both costs on `mesh` at time t.

    The error at each random position is converted into a cost over the horizon, divided by a
    typical path's cost `budget` + 1/β, and capped at 1.
    """
    model, task = mesh.model, mesh.model.task
    tables = mesh.fields if model.is_steady else finite_fields(model, mesh.positions, t)
    low, high = mesh.box
    rng = np.random.default_rng(0)
    x = rng.uniform(low + mesh.spacing, high - mesh.spacing, (8192, model.size))
    exact = finite_fields(model, x, t)

    def cost_error(table: np.ndarray, cost: np.ndarray) -> np.ndarray:
        # For an infinite cost, any huge interpolated value counts as correct.
        interpolated = np.minimum(mesh.interpolate(table, x), HUGE / 2)
        return np.abs(interpolated - np.minimum(cost, HUGE / 2))

    # An error in the drift counts as the cost of the control that would make up for it.
    drift = np.stack([mesh.interpolate(each, x) for each in np.moveaxis(tables.drift, -1, 0)], 1)
    control = (drift - exact.drift) / model.nonzero_kick_scales
    work = task.control_weight / 2 * np.sum(control**2, 1)
    running = cost_error(tables.running, exact.running)
    terminal = cost_error(tables.terminal, exact.terminal)
    fractions = (task.horizon * (work + running) + terminal) / (budget + 1 / task.beta)
    return float(np.minimum(fractions, 1).mean())
