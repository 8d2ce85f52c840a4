"""Locate a task's targets and its stopping region, so that pictures can show them."""

import functools

import jax
import numpy as np

from apic_gym._core.dynamics import in_stop_region
from apic_gym._core.part import as_part
from apic_gym._core.task import Task
from apic_gym._core.types import Field
from apic_gym._episodes.rules import place_in_space
from apic_gym._parts.goals import Goal, goals_of

# Minima closer than this fraction of the distance that a particle can travel count as one, because
# their marks would overlap on the screen.
_POSITION_TOLERANCE = 0.01
# Minima count as equally low within this fraction of the cost's range, which is about what single
# precision resolves.
_COST_TOLERANCE = 1e-5
# A moving target's track is sampled at this many times, which is about one for each row of pixels
# in a frame's strip of position against time.
_TRACK_TIMES = 201


def find_marks(task: Task, start: np.ndarray) -> list[Goal]:
    """Return the targets to mark in a picture of a task, given typical start positions (N, d).

    The first of these that yields any is used: built-in targets in the terminal cost, the lowest
    minima of the terminal cost, built-in targets in the running cost, and a stopping region that is
    a `Ball`. A moving target in the running cost is always included. The list may be empty.
    """
    cost = task.terminal_cost
    declared = functools.partial(goals_of, shape=task.shape, horizon=task.horizon)
    marks = declared(cost) or _marks_at_minima(cost, task, start.ravel())
    running = declared(task.running_cost)
    if marks:
        marks += [mark for mark in running if mark.offset_at]
    marks = marks or running or declared(task.stop)
    # On an axis that a target does not constrain (NaN), draw it at the particles' mean start.
    return [m._replace(points=np.where(np.isnan(m.points), start.mean(0), m.points)) for m in marks]


def sample_track(mark: Goal, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times (K,) from 0 to `horizon`, and a moving mark's points at them, (K, M, d)."""
    assert mark.offset_at
    times = np.linspace(0, horizon, _TRACK_TIMES)
    return times, np.stack([mark.points + mark.offset_at(t) for t in times])


def nearest_stop(task: Task, start: np.ndarray) -> list[np.ndarray]:
    """Search for the nearest positions at which the task stops, by translating `start` at random.

    All particles are moved by the same vector. Return a list with the nearest such positions (N, d)
    that were found, or an empty list.
    """
    if task.stop is None:
        return []
    rng = np.random.default_rng(0)
    count = int(np.clip(2**20 // start.size, 16, 4096))
    lengths = task.max_control * task.horizon * np.geomspace(1e-4, 1, count)
    moved = start[..., None] + lengths * rng.standard_normal((task.shape[1], count))
    is_stopped = np.asarray(in_stop_region(task, jax.numpy.asarray(moved, np.float32)))
    distances = np.where(is_stopped, np.sum((moved - start[..., None]) ** 2, (0, 1)), np.inf)
    return [moved[..., distances.argmin()]] if is_stopped.any() else []


def _marks_at_minima(cost: Field, task: Task, start: np.ndarray) -> list[Goal]:
    """Return the lowest minima of `cost` as a target to draw, found by L-BFGS near `start`.

    `start` holds the flattened start positions. The list has one `Goal`, with the places of the
    minima. It is empty if the cost is flat, or keeps falling so that no minimum is found.
    """
    from scipy.optimize import minimize  # Slow to import, and seldom needed.

    value_and_gradient = jax.jit(
        jax.value_and_grad(lambda x: as_part(cost)(place_in_space(task, x)))
    )

    def objective(flat: np.ndarray, scale: float = 1.0) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(flat.reshape(task.shape).astype(np.float32))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(flat)
        return float(value) / scale, np.asarray(gradient, float).ravel() / scale

    # `reach` estimates how far control and diffusion can move a particle within the horizon.
    reach = task.max_control * task.horizon + (2 * task.diffusion * task.horizon) ** 0.5
    spreads = reach * np.geomspace(1e-3, 0.5, 24 if task.shape[0] == 1 else 6)[:, None]
    guesses = start + spreads * np.random.default_rng(0).normal(size=(len(spreads), len(start)))
    initial_costs = np.array([objective(guess)[0] for guess in guesses])
    guesses, initial_costs = guesses[initial_costs < np.inf], initial_costs[initial_costs < np.inf]
    if not len(initial_costs):
        return []
    # Divide the cost by its spread, so that the tolerances do not depend on its units.
    scale = float(np.median(initial_costs) - initial_costs.min() or np.ptp(initial_costs))
    if scale == 0:
        return []

    def is_minimum(x: np.ndarray) -> bool:
        """Return whether x is not far out of reach, and a step downhill fails to lower the cost."""
        value, gradient = objective(x, scale)
        further = x - _POSITION_TOLERANCE * reach * gradient / (np.linalg.norm(gradient) or 1)
        return np.abs(x - start).max() < 10 * reach and objective(further, scale)[0] >= value

    options = {"maxfun": 150, "gtol": 1e-9, "ftol": 1e-12}
    with np.errstate(all="ignore"):
        solutions = [
            minimize(objective, x, scale, "L-BFGS-B", True, options=options).x for x in guesses
        ]
    final_costs = np.array([objective(x, scale)[0] for x in solutions])
    best: list[np.ndarray] = []
    is_lowest = final_costs <= final_costs.min() + _COST_TOLERANCE
    for x in (solutions[i] for i in np.argsort(final_costs) if is_lowest[i]):
        is_new = all(np.abs(x - other).max() > _POSITION_TOLERANCE * reach for other in best)
        if is_new and is_minimum(x):
            best.append(x)
    # For a single particle, show all equally good minima. Several particles may have too many
    # equivalent arrangements, so show only the best.
    places = np.reshape(best if task.shape[0] == 1 else best[:1], (-1, task.shape[1]))
    if task.space is not None and len(places):
        places = np.unique(np.asarray(place_in_space(task, places)).round(3), axis=0)
    if len(places) and np.ptp(places, axis=0).max() < 1e-4 * reach:
        places = places[:1]  # All particles go to one point.
    return [Goal("places", places)] if len(places) else []
