"""Warnings that a task may not be what its author meant, even though its optimum is correct."""

import numpy as np

from apic_baselines._optimum.guides.base import Sample
from apic_baselines._optimum.model import Model, zero_non_finite
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.routes.guesses import length_scale
from apic_baselines._optimum.routes.stopping_positions import find_stopping_positions
from apic_gym import Task
from apic_gym._interface import format_number

# Warn if this fraction of the episodes never stops. Any noisy task has a few that are unlucky.
_UNFINISHED_FRACTION = 0.2
# Warn if this fraction of the control cost is clipped. Less changes the total cost by under 1%.
_CLIPPED_FRACTION = 0.05
_SIZE_GROUPS = 256  # Enough to give the clipped fraction to within 1%.


def task_warnings(problem: Problem, episodes: Sample) -> tuple[str, ...]:
    """Return the warnings that do not depend on `max_control`, from the best policy's episodes."""
    remarks = _remark_on_missed_stop(problem, episodes), _remark_on_infinite_costs(problem)
    return tuple(filter(None, remarks))


def control_sizes(episodes: Sample) -> np.ndarray:
    """Summarise the distribution of the controls' magnitudes, for `clipping_warning`.

    All components are sorted by magnitude and split into equal groups. The result is the root mean
    square of each group.
    """
    sizes = np.sort(np.abs(zero_non_finite(episodes.controls)), axis=None).astype(float)
    groups = np.array_split(sizes**2, min(_SIZE_GROUPS, len(sizes)))
    return np.sqrt([group.mean() for group in groups])


def clipping_warning(task: Task, sizes: np.ndarray) -> str:
    """Return a warning if `max_control` would clip much of the best policy's control, or else "".

    `sizes` holds equally likely magnitudes of the control's components, in rising order, as
    `control_sizes` returns them. The work is proportional to the sum of their squares.
    """
    work, allowed = np.sum(sizes**2), np.sum(np.minimum(sizes, task.max_control) ** 2)
    if not work - allowed > _CLIPPED_FRACTION * work:
        return ""
    return (
        f"the optimum ignores max_control = {format_number(task.max_control, 3)}, which would clip "
        f"{1 - allowed / work:.0%} of the best policy's effort, so a policy in the environment may "
        f"stay far above it. Raise max_control to {format_number(float(f'{2 * sizes[-1]:.1g}'), 1)}"
    )


def _remark_on_missed_stop(problem: Problem, episodes: Sample) -> str:
    """Return a warning if many episodes never reach a stopping region that is a goal, or ""."""
    model = problem.model
    if model.task.stop is None:
        return ""
    unfinished = episodes.paths[~model.stops(episodes.paths[:, -1])].astype(float)
    share = len(unfinished) / len(episodes.paths)
    if share < _UNFINISHED_FRACTION or _is_stop_penalised(model, unfinished, problem.rng):
        return ""
    return (
        f"{share:.0%} of the best policy's episodes never reach the stop, and end at the horizon. "
        "If they should arrive, lengthen the horizon, enlarge the region, or add a terminal cost "
        "outside it"
    )


def _is_stop_penalised(model: Model, paths: np.ndarray, rng: np.random.Generator) -> bool:
    """Return whether `paths`, which never reach the stopping region, avoid it on purpose.

    They do if the median terminal cost in the region exceeds their own median running plus terminal
    cost. The result is False if no position in the region is found.
    """
    task, start = model.task, paths[0, 0]
    places = find_stopping_positions(
        model, start, length_scale(model, start[None], task.horizon), 16, rng
    )
    if not len(places):
        return False
    running = model.fields(paths[:, :-1], model.times(task.n_steps)).running
    cost_without_stopping = task.dt * running.sum(1) + model.fields(paths[:, -1]).terminal
    return bool(np.median(model.fields(places).terminal) > np.median(cost_without_stopping))


def _remark_on_infinite_costs(problem: Problem) -> str:
    """Return a warning if a noisy task has an infinite cost on plausible paths, or else no text."""
    if not problem.model.task.diffusion:
        return ""
    _, running, terminal = problem.model.fields(problem.probes.typical)
    if not (np.isposinf(running).any() or np.isposinf(terminal).any()):
        return ""
    return (
        "a cost is infinite in places, and the noise can carry any policy there, so every policy's "
        "expected cost is infinite. The value is only a lower bound. Use a large, finite cost"
    )
