"""Whether dt is short enough for the landscape, along the paths that matter.

The optimum is right for the chain of steps whatever dt is. But where dt·V″/η exceeds 1, a step
overshoots the bottom of a well, and the chain no longer follows the physical system.
"""

import warnings

import numpy as np

from apic_baselines._optimum.guides.base import Guide, sample
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landscapes import one_landscape
from apic_baselines._optimum.model import Model, nearest
from apic_gym import Task
from apic_gym._interface import as_part
from apic_gym._interface.support import plainly

_TOO_LONG = 1.0  # A step overshoots a well's bottom, and doubles the variance within it.
_UNSTABLE = 2.0  # Each step overshoots by more than the last.
_ACCURATE = 0.1  # The variance within a well is then right to 5%.
_PATHS = 16
_COORDINATES = 2**17  # In all the points examined, which caps the time.
_MOST_STEPS = 20_000  # Of a trial with a shorter dt.


def time_step_warning(model: Model, guide: Guide, rng: np.random.Generator) -> str:
    """What to tell the user if dt is too long on the paths of `guide`, or else nothing."""
    task = model.task
    if as_part(task.potential).traits().degree == 0:
        return ""
    stiffness = _stiffness(model, guide, rng)
    if not stiffness > _TOO_LONG:
        return ""
    return (
        f"dt = {plainly(task.dt, 6)} is too long for the landscape: "
        f"dt·V″/η reaches {plainly(stiffness, 2)} along the paths, "
        "so all results describe the stepping and not the physical system. "
        f"Use dt = {plainly(_shorter_step(task, stiffness, rng), 10)}"
    )


def check_time_step(task: Task) -> None:
    """Warn if dt is too long on the way to the target. This needs no optimum, and so is quick."""
    model = Model(one_landscape(task))
    if text := time_step_warning(model, regulator(model), np.random.default_rng(0)):
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def _shorter_step(task: Task, stiffness: float, rng: np.random.Generator) -> float:
    """A dt that is accurate. Shorter steps take other paths, so each candidate gets a trial."""
    for _ in range(3):
        task = task.replace(dt=_round_step(task.dt * _ACCURATE / stiffness, task))
        if task.n_steps > _MOST_STEPS:
            break
        model = Model(task)
        stiffness = _stiffness(model, regulator(model), rng)
        if not stiffness > 2 * _ACCURATE:
            break
    return task.dt


def _round_step(longest: float, task: Task) -> float:
    """The task's dt over 1, 2 or 5 times a power of ten, so that it still divides the horizon."""
    divisors = np.outer(10.0 ** np.arange(8), [1, 2, 5]).ravel()
    divisors = divisors[divisors * task.n_steps < 2**24]
    enough = divisors[task.dt / divisors <= longest]
    return task.dt / (enough[0] if len(enough) else divisors[-1])


@np.errstate(all="ignore")
def _stiffness(model: Model, guide: Guide, rng: np.random.Generator) -> float:
    """dt·|V″|/η: the most that a typical path meets in a well, or often meets on a ridge.

    A moment on a sharp ridge does no harm: two ends of a spring make one whenever they pass.
    """
    task = model.task
    count = int(np.clip(_COORDINATES // (model.size * task.n_steps), 3, _PATHS))
    paths = sample(model, guide, model.starts(rng, count), rng).paths
    # Points between the steps too, since a long step can leap over a narrow feature.
    points = int(np.clip(_COORDINATES // (model.size * count), 4, max(2 * task.n_steps, 256)))
    steps, shares = np.divmod(np.linspace(0, task.n_steps, points, endpoint=False), 1)
    before, after = paths[:, steps.astype(int)], paths[:, steps.astype(int) + 1]
    moves = nearest(after - before, model.periods)
    x = np.where(shares[:, None] > 0, before + shares[:, None] * moves, before)
    lowest, highest = task.dt * _extreme_curvatures(model, x, task.dt * steps, rng)
    # Once a step is unstable it flings the path anywhere, so the rest says nothing.
    unstable = (highest > _UNSTABLE).cumsum(1) > 0
    reached = np.where(unstable.any(1), steps[unstable.argmax(1)], np.inf)
    counted = steps <= reached[:, None]
    in_wells = np.median(np.where(counted, highest, 0).max(1))
    return float(max(in_wells, np.quantile(np.where(counted, -lowest, 0), 0.9)))


def _extreme_curvatures(
    model: Model, x: np.ndarray, t: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The lowest and the highest eigenvalue of ∇²V/η at each point, or 0 where it is not finite."""

    def power_method(shift: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        v = rng.standard_normal(x.shape)
        for _ in range(12 if model.size > 1 else 1):  # One digit is enough.
            unit = v / np.linalg.norm(v, axis=-1, keepdims=True)
            product = model.stiffness(x, unit, t)
            v = product + shift * unit
        return np.sum(unit * product, -1), np.linalg.norm(product, axis=-1, keepdims=True)

    # A shift by more than the largest size makes one end of the spectrum the dominant one.
    _, size = power_method(0.0)
    shift = 1.1 * size
    return np.nan_to_num([power_method(side * shift)[0] for side in (-1, 1)], posinf=0, neginf=0)
