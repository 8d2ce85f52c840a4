"""Checking that the time step dt is short enough for the potential, along a policy's paths.

The optimum is correct for the discrete-time system whatever dt is. But where the stiffness dt·V″/η
exceeds 1, a step overshoots the bottom of a well, and that system no longer approximates the
physical one.
"""

import warnings

import numpy as np

from apic_baselines._optimum.guides.base import Guide
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landscapes import one_landscape
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.policies import Policy, idle_policy, paths_under
from apic_gym import Task
from apic_gym._interface import TaskInfo, fields, format_number, periodic

# Three thresholds on the stiffness dt·V″/η.
_TOO_LONG = 1.0  # A step overshoots a well's bottom, and the variance within the well is doubled.
_UNSTABLE = 2.0  # Each step overshoots by more than the last.
_ACCURATE = 0.1  # The variance within a well is right to 5%.

_MOST_PATHS = 16
_MOST_COORDINATES = 2**17  # Summed over all the positions examined. This caps the running time.
_MOST_STEPS = 20_000  # A suggested dt that needs more steps than this is not tested.


def time_step_warning(model: Model, guide: Guide | Policy, rng: np.random.Generator) -> str:
    """Return a warning if dt is too long on paths under the feedback law `guide`, or else "".

    dt is too long if dt·V″/η exceeds 1, where V″ is the potential's curvature and η the friction. A
    step then overshoots the bottom of a well.
    """
    task = model.task
    if fields.traits(task.potential).degree == 0 and not TaskInfo(task).potential_control:
        return ""
    stiffness = _stiffness_along_paths(model, guide, rng)
    if not stiffness > _TOO_LONG:
        return ""
    return (
        f"dt = {format_number(task.dt, 6)} is too long for the landscape: "
        f"dt·V″/η reaches {format_number(stiffness, 2)} along the paths, "
        "so all results describe the stepping and not the physical system. "
        f"Use dt = {format_number(_suggest_time_step(task, stiffness, rng), 10)}"
    )


def check_time_step(task: Task) -> None:
    """Warn if dt is too long on the way to the target. This needs no optimum, and so is quick."""
    model = Model(one_landscape(task))
    if text := time_step_warning(model, simple_law(model), np.random.default_rng(0)):
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def simple_law(model: Model) -> Guide | Policy:
    """Return a law that takes no time to find: towards the target if possible, or else idle."""
    return regulator(model) if TaskInfo(model.task).is_matched else idle_policy(model)


def _suggest_time_step(task: Task, stiffness: float, rng: np.random.Generator) -> float:
    """Return a shorter dt at which `stiffness`, dt × curvature / friction, falls to about 0.1.

    With a shorter dt the paths visit other places, so each candidate is simulated and checked.
    After three candidates, or at one with too many steps to simulate, the last is returned as it
    is.
    """
    for _ in range(3):
        task = task.replace(dt=_round_step(task.dt * _ACCURATE / stiffness, task))
        if task.n_steps > _MOST_STEPS:
            break
        model = Model(task)
        stiffness = _stiffness_along_paths(model, simple_law(model), rng)
        if not stiffness > 2 * _ACCURATE:
            break
    return task.dt


def _round_step(longest: float, task: Task) -> float:
    """Return a time step of at most `longest`, or as near to that as the limit on steps allows.

    The result is the task's dt divided by 1, 2, 5, 10, 20, …, so it still divides the horizon.
    """
    divisors = np.outer(10.0 ** np.arange(8), [1, 2, 5]).ravel()
    divisors = divisors[divisors * task.n_steps < 2**24]
    enough = divisors[task.dt / divisors <= longest]
    return task.dt / (enough[0] if len(enough) else divisors[-1])


@np.errstate(all="ignore")
def _stiffness_along_paths(model: Model, guide: Guide | Policy, rng: np.random.Generator) -> float:
    """Return dt × |the potential's curvature| / friction along paths under the law `guide`.

    For positive curvature (wells), this is the median over paths of each path's maximum. For
    negative curvature (ridges), it is the 90th percentile over all positions. A brief visit to a
    sharp ridge is harmless, and occurs whenever the two ends of a spring pass each other. The
    larger of the two measures is returned.
    """
    task = model.task
    count = int(np.clip(_MOST_COORDINATES // (model.size * task.n_steps), 3, _MOST_PATHS))
    paths = paths_under(model, guide, model.starts(rng, count), rng).paths
    # Examine positions between the steps too, since a long step can leap over a narrow feature.
    points = int(np.clip(_MOST_COORDINATES // (model.size * count), 4, max(2 * task.n_steps, 256)))
    steps, fractions = np.divmod(np.linspace(0, task.n_steps, points, endpoint=False), 1)
    before, after = paths[:, steps.astype(int)], paths[:, steps.astype(int) + 1]
    moves = periodic.minimum_image(after - before, model.periods)
    x = np.where(fractions[:, None] > 0, before + fractions[:, None] * moves, before)
    found = [_extreme_curvatures(each, x, task.dt * steps, rng) for each in _landscapes(model)]
    lowest, highest = task.dt * np.min(found, 0)[0], task.dt * np.max(found, 0)[1]
    # An unstable step can throw a path anywhere, so ignore the path after its first such step.
    unstable = (highest > _UNSTABLE).cumsum(1) > 0
    first_unstable = np.where(unstable.any(1), steps[unstable.argmax(1)], np.inf)
    counted = steps <= first_unstable[:, None]
    in_wells = np.median(np.where(counted, highest, 0).max(1))
    on_ridges = np.quantile(np.where(counted, -lowest, 0), 0.9)
    return float(max(in_wells, on_ridges))


def _landscapes(model: Model) -> list[Model]:
    """Return the model or, for a `PotentialControl`, one for each extreme and each end of λ.

    A search for the least work goes to any λ at which the stepping gives energy away.
    """
    task = model.task
    if (actuator := TaskInfo(task).potential_control) is None:
        return [model]
    settings = actuator.low, actuator.high, actuator.initial, actuator.final
    potentials = (actuator._energy_at(each) + task.potential for each in settings)
    return [Model(task.replace(potential=each)) for each in potentials]


def _extreme_curvatures(
    model: Model, x: np.ndarray, t: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the lowest and the highest eigenvalue of the potential's Hessian at each x.

    The Hessian is scaled by mobility over friction, as in `Model.stiffness`. The two estimates come
    from power iteration, are stacked on a first axis, and are 0 where not finite.
    """

    def power_method(shift: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        v = rng.standard_normal(x.shape)
        for _ in range(12 if model.size > 1 else 1):  # One digit is enough.
            unit = v / np.linalg.norm(v, axis=-1, keepdims=True)
            product = model.stiffness(x, unit, t)
            v = product + shift * unit
        return np.sum(unit * product, -1), np.linalg.norm(product, axis=-1, keepdims=True)

    # Shifting by more than the spectral radius makes the power method find one end of the spectrum.
    _, spectral_radius = power_method(0.0)
    shift = 1.1 * spectral_radius
    return np.nan_to_num([power_method(side * shift)[0] for side in (-1, 1)], posinf=0, neginf=0)
