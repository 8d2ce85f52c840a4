"""Looking for jumps in a task's functions, which a gradient does not show."""

import jax
import numpy as np

from apic_baselines._optimum.exact.linear_form import step_effects
from apic_baselines._optimum.model import Model, zero_non_finite
from apic_gym._interface import TaskInfo, periodic

_LINES, _POINTS = 64, 257
_ROUNDING = 1e-5  # Relative to a function's size on a line.
_VELOCITY_SHARE = 0.05  # A jump of a velocity counts from this share of its range on.
# A velocity must jump on this share of the lines. A spring's force turns abruptly where its two
# ends pass each other, but few lines come so near to that.
_VELOCITY_LINES = 0.1


@np.errstate(all="ignore")
def has_jumps(model: Model, paths: np.ndarray, percent: float, rng: np.random.Generator) -> bool:
    """Return whether a cost, the drift or the actuator jumps, along random straight lines.

    The lines join positions of `paths`, (P, n + 1, N·d), and random actions. A jump in a cost
    counts if it exceeds a third of `percent`, which is 1% of the optimum.
    """
    task, paths = model.task, paths[np.isfinite(paths).all((1, 2))]
    first, last = rng.choice(paths.reshape(-1, model.size), (2, _LINES, 1)).astype(float)
    first[::2, 0] = rng.choice(paths[:, -1], _LINES // 2)  # There the terminal cost matters.
    fractions = np.linspace(0, 1, _POINTS)[:, None]
    x = first + fractions * periodic.minimum_image(last - first, model.periods)
    times = model.probe_times(_LINES, 1)
    drift, running, terminal = model.fields(x, times)
    velocities, costs = [drift], [task.horizon * running, terminal]
    if not TaskInfo(task).is_scaled_force:
        action_set = TaskInfo(task).action_set
        ends = action_set.from_scores(rng.uniform(-1, 1, (2, _LINES, 1, action_set.n_scores)))
        actions = ends[0] + fractions * (ends[1] - ends[0]) * (not action_set.n_choices)
        t, rows = times.repeat(_POINTS), actions.reshape(-1, action_set.size).T
        inputs = t.astype(np.float32), model.batch(x.reshape(-1, model.size)), np.float32(rows)
        moves, paid = jax.device_get(step_effects(model.device_task, *inputs))
        velocities.append(moves.T.reshape(x.shape))
        costs.append(task.n_steps * paid.reshape(x.shape[:2]))
    for velocity in velocities:
        least = _VELOCITY_SHARE * np.ptp(zero_non_finite(velocity), (0, 1))
        if _jumps(velocity, least).any(1).mean() > _VELOCITY_LINES:
            return True
    return any(_jumps(cost, percent / 3).any() for cost in costs)


def _jumps(values: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Return whether each line of `values`, (lines, points, …), has a jump larger than `least`.

    At four times the spacing, the largest second difference grows 16 times for a smooth function
    and at least twice for a kink, unless that lies in the first or last interval. For a jump it
    stays the same.
    """
    fine = np.abs(np.diff(values[:, 4:-4], 2, 1)).max(1)
    coarse = np.abs(np.diff(values[:, ::4], 2, 1)).max(1)
    is_large = fine > least + _ROUNDING * np.abs(values).max(1)
    return (is_large & (fine > 0.7 * coarse)) | ~np.isfinite(fine)
