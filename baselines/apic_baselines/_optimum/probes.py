"""Testing whether a simpler model is the task's own: all over its space, and where its paths go."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.guides.base import Guide, sample
from apic_baselines._optimum.landmarks import positions_at
from apic_baselines._optimum.model import Fields, Model
from apic_baselines._optimum.routes import guesses

Claim = Callable[[np.ndarray, np.ndarray], Fields]
"""A simpler model's fields, from positions (P, N·d) and their times (P,)."""

_COUNT = 256  # Of the probes of each kind.
_CLOSEST = 1e-5  # Of the usual distances: in single precision, closer particles coincide.


class Probes(NamedTuple):
    """Flat positions at which to compare a simpler model with the task.

    Attributes:
        typical: on plausible paths.
        special: where the task may have a narrow feature: at its landmarks, and with its particles
            crowded together.
        far: in all directions, out to twenty times the distance that a path may go.
    """

    typical: np.ndarray
    special: np.ndarray
    far: np.ndarray

    @property
    def all(self) -> np.ndarray:
        """The three kinds, in that order."""
        return np.concatenate(self)


def probes(model: Model, rng: np.random.Generator) -> Probes:
    """Random positions that may matter, and every position that the task's parts declare."""
    task, starts = model.task, model.starts(rng, 4)
    plausible = guesses.random_paths(model, starts, task.n_steps, 8, rng).reshape(-1, model.size)
    scale = guesses.length_scale(model, starts, task.horizon)
    typical, crowded, far = (rng.choice(plausible, times * _COUNT) for times in (1, 1, 2))
    typical += 0.1 * scale * rng.standard_normal(typical.shape)
    # An interaction of short range shows only where particles meet.
    crowded = crowded.reshape(-1, *task.shape) + 0.1 * scale * rng.standard_normal(task.shape)
    middle = crowded.mean(1, keepdims=True)
    crowded = middle + (crowded - middle) * _CLOSEST ** rng.random((len(middle), 1, 1))
    far += scale * np.exp(rng.uniform(-3, 3, (len(far), 1))) * rng.standard_normal(far.shape)
    special = np.concatenate([crowded, _at_landmarks(model, typical, rng)]).reshape(-1, model.size)
    return Probes(*(each.astype(np.float32).astype(float) for each in (typical, special, far)))


def _at_landmarks(model: Model, typical: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions (P, N, d) with all particles at one landmark, for each, and some with one there."""
    marks, (n, d) = model.landmarks.everything, model.task.shape
    count = len(marks.points)
    # A third of a width off centre, a landmark has both most of its height and much of its slope.
    elsewhere = rng.choice(typical, count).reshape(count, n, d)
    together = positions_at(marks, np.arange(count)[:, None].repeat(n, 1), elsewhere, 1 / 3, rng)
    # Where particles coincide, a repulsion can swamp all else.
    which, movers = np.divmod(rng.permutation(count * n)[: 2 * _COUNT], n)
    alone, rows = rng.choice(typical, len(which)).reshape(-1, n, d), np.arange(len(which))
    alone[rows, movers] = positions_at(marks, which, alone[rows, movers], 1 / 3, rng)
    return np.concatenate([together, alone])


def typical_sizes(model: Model, points: Probes) -> list[float]:
    """Of the drift, q and Ψ."""
    sizes = (np.abs(f).reshape(len(f), -1).max(1) for f in model.fields(points.typical))
    return [float(np.median(np.nan_to_num(size, posinf=0))) for size in sizes]


def holds_at_every_step(
    model: Model, claim: Claim, x: np.ndarray, tolerance: float, scales: Sequence[float] | None
) -> bool:
    """Whether the claimed fields are the task's at all of x. A cost may last a single step."""
    for now in model.times(model.task.n_steps)[: 1 if model.is_steady else None]:
        t = np.full(len(x), now)
        fields = model.fields(x, t)
        is_finite = all(np.isfinite(field).all() for field in fields)
        if not (is_finite and matches(fields, claim(x, t), tolerance, scales)):
            return False
    return True


@np.errstate(all="ignore")
def matches(
    truth: Sequence[np.ndarray],
    claim: Sequence[np.ndarray],
    tolerance: float,
    scales: Sequence[float] | None = None,
) -> bool:
    """Whether two sets of fields differ by no more than rounding, wherever the first is finite."""
    for true, claimed, scale in zip(truth, claim, scales or (0, 0, 0), strict=True):
        size, error = (np.abs(a).reshape(len(a), -1).max(1) for a in (true, claimed - true))
        finite = np.isfinite(size)
        if not finite.any():
            return False
        # Where a field passes through zero, it still has the rounding of its smaller usual values.
        allowed = tolerance * (size + scale + np.quantile(size[finite], 0.2))
        if not np.all((error <= allowed)[finite]):
            return False
    return True


@np.errstate(all="ignore")
def misfit(
    model: Model,
    claim: Claim,
    guide: Guide,
    rng: np.random.Generator,
) -> float:
    """How much cost the errors of `claim(x, t)` amount to on the guide's paths."""
    task = model.task
    x, u, _ = sample(model, guide, model.starts(rng, 64), rng)
    paths, steps = rng.integers(len(x), size=1024), rng.integers(task.n_steps, size=1024)
    points = np.concatenate([x[paths, steps], x[:, -1]]).astype(float)
    t = task.dt * np.resize(steps, len(points))
    both = zip(model.fields(points, t), claim(points, t), strict=True)
    drift, running, terminal = (true - claimed for true, claimed in both)
    drift, running, terminal = drift[: len(paths)], running[: len(paths)], terminal[len(paths) :]
    drift /= model.pricing_scales
    work = task.control_weight * np.sum(drift * (drift / 2 - u[paths, steps]), 1)
    total = task.horizon * np.abs(work + running).mean() + np.abs(terminal).mean()
    return float(total) if np.isfinite(total) else np.inf
