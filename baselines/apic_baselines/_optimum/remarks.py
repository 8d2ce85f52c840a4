"""Signs that an optimum, though right, answers another question than the user meant to ask."""

import numpy as np

from apic_baselines._optimum.guides.base import Sample
from apic_baselines._optimum.model import Model, finite
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.routes.arrivals import stopping_places
from apic_baselines._optimum.routes.guesses import length_scale
from apic_gym import Task
from apic_gym._interface.support import plainly

_MANY_UNFINISHED = 0.2  # Of the episodes. Fewer are the bad luck that any noisy task has.
_MUCH_CLIPPED = 0.05  # Of the work. To clip less changes the cost by a fraction of a percent.
_SIZE_GROUPS = 256  # Enough to tell the share of the work that is clipped to within 1%.


def remarks_on(problem: Problem, episodes: Sample) -> tuple[str, ...]:
    """What these episodes of the best policy show, whatever `max_control` is."""
    return tuple(filter(None, [_on_the_stop(problem, episodes), _on_infinite_costs(problem)]))


def control_sizes(episodes: Sample) -> np.ndarray:
    """The controls' components, sorted by size into equal groups: each one's root mean square."""
    sizes = np.sort(np.abs(finite(episodes.controls)), axis=None).astype(float)
    groups = np.array_split(sizes**2, min(_SIZE_GROUPS, len(sizes)))
    return np.sqrt([group.mean() for group in groups])


def remark_on_clipping(task: Task, sizes: np.ndarray) -> str:
    """What to say if `max_control` would clip a control with these `control_sizes` much."""
    work, allowed = np.sum(sizes**2), np.sum(np.minimum(sizes, task.max_control) ** 2)
    if not work - allowed > _MUCH_CLIPPED * work:
        return ""
    return (
        f"the optimum ignores max_control = {plainly(task.max_control, 3)}, which would clip "
        f"{1 - allowed / work:.0%} of the best policy's work, so a policy in the environment may "
        f"stay far above it. Raise max_control to {plainly(float(f'{2 * sizes[-1]:.1g}'), 1)}"
    )


def _on_the_stop(problem: Problem, episodes: Sample) -> str:
    model = problem.model
    if model.task.stop is None:
        return ""
    unfinished = episodes.paths[~model.stops(episodes.paths[:, -1])].astype(float)
    share = len(unfinished) / len(episodes.paths)
    if share < _MANY_UNFINISHED or _is_hazard(model, unfinished, problem.rng):
        return ""
    return (
        f"{share:.0%} of the best policy's episodes never reach the stop, and end at the horizon. "
        "If they should arrive, lengthen the horizon, enlarge the region, or add a terminal cost "
        "outside it"
    )


def _is_hazard(model: Model, paths: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether the task charges for stopping, so that these paths avoid it on purpose."""
    task, start = model.task, paths[0, 0]
    places = stopping_places(model, start, length_scale(model, start[None], task.horizon), 16, rng)
    if not len(places):
        return False
    running = model.fields(paths[:, :-1], model.times(task.n_steps)).running
    going_on = task.dt * running.sum(1) + model.fields(paths[:, -1]).terminal
    return bool(np.median(model.fields(places).terminal) > np.median(going_on))


def _on_infinite_costs(problem: Problem) -> str:
    if not problem.model.task.diffusion:
        return ""
    _, running, terminal = problem.model.fields(problem.probes.typical)
    if not (np.isposinf(running).any() or np.isposinf(terminal).any()):
        return ""
    return (
        "a cost is infinite in places, and the noise can carry any policy there, so every policy's "
        "expected cost is infinite. The value is only a lower bound. Use a large, finite cost"
    )
