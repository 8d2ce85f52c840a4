"""Where a task wants its particles to go."""

import jax
import numpy as np

from apic_gym._core.dynamics import stops
from apic_gym._core.fields import terms
from apic_gym._core.part import as_part
from apic_gym._core.task import Task
from apic_gym._core.traits import Mark
from apic_gym._core.types import Field
from apic_gym._episodes.rules import placed

_SAME_PLACE = 0.01  # Of a particle's reach. Marks that are closer would overlap on the screen.
_EQUALLY_LOW = 1e-5  # Of the cost's range, which is what single precision resolves.


def find_marks(task: Task, start: np.ndarray) -> list[Mark]:
    """The built-in targets in Ψ, or else its lowest points, or else those in q or in the stop."""
    cost, d = task.terminal_cost, task.shape[1]
    marks = _declared(cost, d) or _lowest(cost, task, start.ravel())
    marks = marks or _declared(task.running_cost, d) or _declared(task.stop, d)
    # A target that leaves a coordinate free is drawn where the particles start on it.
    return [m._replace(points=np.where(np.isnan(m.points), start.mean(0), m.points)) for m in marks]


def nearest_stop(task: Task, start: np.ndarray) -> list[np.ndarray]:
    """The positions, if any are found, at which the task stops once the particles move as one."""
    if task.stop is None:
        return []
    rng, count = np.random.default_rng(0), int(np.clip(2**20 // start.size, 16, 4096))
    lengths = task.max_control * task.horizon * np.geomspace(1e-4, 1, count)
    moved = start[..., None] + lengths * rng.standard_normal((task.shape[1], count))
    holds = np.asarray(stops(task, jax.numpy.asarray(moved, np.float32)))
    distances = np.where(holds, np.sum((moved - start[..., None]) ** 2, (0, 1)), np.inf)
    return [moved[..., distances.argmin()]] if holds.any() else []


def _declared(cost: Field | None, d: int) -> list[Mark]:
    return [mark for factor, part in terms(cost) if factor > 0 for mark in part._marks(d)]


def _lowest(cost: Field, task: Task, start: np.ndarray) -> list[Mark]:
    """Descend from around the start. A cost that is flat, or falls for ever, has no mark."""
    from scipy.optimize import minimize  # Slow to import, and seldom needed.

    value_and_gradient = jax.jit(jax.value_and_grad(lambda x: as_part(cost)(placed(task, x))))

    def objective(flat: np.ndarray, scale: float = 1.0) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(flat.reshape(task.shape).astype(np.float32))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(flat)
        return float(value) / scale, np.asarray(gradient, float).ravel() / scale

    reach = task.max_control * task.horizon + (2 * task.diffusion * task.horizon) ** 0.5
    spreads = reach * np.geomspace(1e-3, 0.5, 24 if task.shape[0] == 1 else 6)[:, None]
    guesses = start + spreads * np.random.default_rng(0).normal(size=(len(spreads), len(start)))
    before = np.array([objective(guess)[0] for guess in guesses])
    guesses, before = guesses[before < np.inf], before[before < np.inf]
    scale = float(np.median(before) - before.min() or np.ptp(before)) if len(before) else 0.0
    if scale == 0:
        return []

    def is_minimum(x: np.ndarray) -> bool:
        value, gradient = objective(x, scale)
        further = x - _SAME_PLACE * reach * gradient / (np.linalg.norm(gradient) or 1)
        return np.abs(x - start).max() < 10 * reach and objective(further, scale)[0] >= value

    options = {"maxfun": 150, "gtol": 1e-9, "ftol": 1e-12}
    with np.errstate(all="ignore"):
        ends = [minimize(objective, x, scale, "L-BFGS-B", True, options=options).x for x in guesses]
    after = np.array([objective(x, scale)[0] for x in ends])
    best: list[np.ndarray] = []
    for x in (ends[i] for i in np.argsort(after) if after[i] <= after.min() + _EQUALLY_LOW):
        if is_minimum(x) and all(np.abs(x - other).max() > _SAME_PLACE * reach for other in best):
            best.append(x)
    # One particle may have several equally good places. Several have too many to show.
    places = np.reshape(best if task.shape[0] == 1 else best[:1], (-1, task.shape[1]))
    if task.space is not None and len(places):
        places = np.unique(np.asarray(placed(task, places)).round(3), axis=0)
    if len(places) and np.ptp(places, axis=0).max() < 1e-4 * reach:
        places = places[:1]  # All particles go to one point.
    return [Mark("places", places)] if len(places) else []
