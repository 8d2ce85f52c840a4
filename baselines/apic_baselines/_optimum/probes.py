"""Testing whether a task equals a simpler model of it, such as a quadratic or a sum of blocks.

The two are compared at probes, which are positions all over the task's space, and along paths.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.guides.base import Guide, sample
from apic_baselines._optimum.landmarks import points_in_landmarks
from apic_baselines._optimum.model import Fields, Model
from apic_baselines._optimum.routes import guesses

Approximation = Callable[[np.ndarray, np.ndarray], Fields]
"""A simpler model: a function from positions (P, N·d) and times (P,) to the drift, q and Ψ."""

_PROBE_COUNT = 256  # The number of typical probes. The other kinds have multiples of it.
# Crowded probes shrink the distances between particles by up to this factor. In single precision,
# closer particles would coincide.
_SMALLEST_SHRINK_FACTOR = 1e-5


class Probes(NamedTuple):
    """Flat positions (P, N·d) at which to test whether a task equals a simpler model of it.

    Attributes:
        typical: positions on plausible paths.
        special: positions where the task may have a narrow feature: in its declared wells and
            hills, and with its particles crowded together.
        far: positions in all directions, out to twenty times the distance that a path may go.
    """

    typical: np.ndarray
    special: np.ndarray
    far: np.ndarray

    @property
    def all(self) -> np.ndarray:
        """The typical, special and far probes in one array, in that order."""
        return np.concatenate(self)


def draw_probes(model: Model, rng: np.random.Generator) -> Probes:
    """Draw the positions (probes) at which a task is compared with a simpler model of it.

    All start from points on random paths. Typical probes are moved a little, far ones by up to 20
    times the task's length scale, and special ones have their particles crowded together or placed
    in a well or on a hill. All coordinates are exact in single precision.
    """
    task, starts = model.task, model.starts(rng, 4)
    plausible = guesses.random_paths(model, starts, task.n_steps, 8, rng).reshape(-1, model.size)
    scale = guesses.length_scale(model, starts, task.horizon)
    typical, crowded, far = (rng.choice(plausible, times * _PROBE_COUNT) for times in (1, 1, 2))
    typical += 0.1 * scale * rng.standard_normal(typical.shape)
    # A short-range interaction can be detected only where particles are close together.
    crowded = crowded.reshape(-1, *task.shape) + 0.1 * scale * rng.standard_normal(task.shape)
    middle = crowded.mean(1, keepdims=True)
    shrink_factors = _SMALLEST_SHRINK_FACTOR ** rng.random((len(middle), 1, 1))
    crowded = middle + (crowded - middle) * shrink_factors
    far += scale * np.exp(rng.uniform(-3, 3, (len(far), 1))) * rng.standard_normal(far.shape)
    special = np.concatenate([crowded, _landmark_probes(model, typical, rng)]).reshape(
        -1, model.size
    )
    return Probes(*(each.astype(np.float32).astype(float) for each in (typical, special, far)))


def _landmark_probes(model: Model, typical: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return test positions (probes), (P, N, d), at the wells and hills that the task declares.

    For each such landmark, one probe has all the particles there. Further probes take a `typical`
    position, and move a single particle to a landmark.
    """
    marks = model.landmarks.everything
    n, d = model.task.shape
    count = len(marks.points)
    # A third of a width off centre, a landmark has both most of its height and much of its slope.
    elsewhere = rng.choice(typical, count).reshape(count, n, d)
    together = points_in_landmarks(
        marks, np.arange(count)[:, None].repeat(n, 1), elsewhere, 1 / 3, rng
    )
    # With all particles in one place, a repulsion can hide the landmark, so also move just one.
    which, movers = np.divmod(rng.permutation(count * n)[: 2 * _PROBE_COUNT], n)
    alone = rng.choice(typical, len(which)).reshape(-1, n, d)
    rows = np.arange(len(which))
    alone[rows, movers] = points_in_landmarks(marks, which, alone[rows, movers], 1 / 3, rng)
    return np.concatenate([together, alone])


def typical_sizes(model: Model, points: Probes) -> list[float]:
    """Return the median magnitudes of the drift, q and Ψ over the typical probes."""
    sizes = (np.abs(f).reshape(len(f), -1).max(1) for f in model.fields(points.typical))
    return [float(np.median(np.nan_to_num(size, posinf=0))) for size in sizes]


def matches_at_every_step(
    model: Model,
    approximation: Approximation,
    x: np.ndarray,
    tolerance: float,
    scales: Sequence[float] | None,
) -> bool:
    """Return whether the drift and both costs are finite and match `approximation` at all x.

    Every time step is checked, since a time-dependent cost may apply in a single step. `tolerance`
    is relative, and `scales` allows an absolute error too, as in `fields_match`.
    """
    for now in model.times(model.task.n_steps)[: 1 if model.is_steady else None]:
        t = np.full(len(x), now)
        fields = model.fields(x, t)
        is_finite = all(np.isfinite(field).all() for field in fields)
        if not (is_finite and fields_match(fields, approximation(x, t), tolerance, scales)):
            return False
    return True


@np.errstate(all="ignore")
def fields_match(
    truth: Sequence[np.ndarray],
    approximation: Sequence[np.ndarray],
    tolerance: float,
    scales: Sequence[float] | None = None,
) -> bool:
    """Return whether two sets of fields agree within a relative `tolerance`.

    Each set holds three fields at the same positions: the drift, the running cost and the terminal
    cost. Positions where `truth` is not finite are ignored, but a field that is finite nowhere does
    not match. `scales` adds to the magnitude of each field, and so allows an absolute error too.
    """
    for true, approximate, scale in zip(truth, approximation, scales or (0, 0, 0), strict=True):
        size, error = (np.abs(a).reshape(len(a), -1).max(1) for a in (true, approximate - true))
        finite = np.isfinite(size)
        if not finite.any():
            return False
        # A field still has rounding error where it crosses zero, so add a low quantile of its size.
        allowed = tolerance * (size + scale + np.quantile(size[finite], 0.2))
        if not np.all((error <= allowed)[finite]):
            return False
    return True


def approximation_error(
    model: Model,
    approximation: Approximation,
    guide: Guide,
    rng: np.random.Generator,
) -> float:
    """Return the `error_along_paths` that are sampled under the feedback law `guide`."""
    x, u, _ = sample(model, guide, model.starts(rng, 64), rng)
    return error_along_paths(model, approximation, x, u, rng)


@np.errstate(all="ignore")
def error_along_paths(
    model: Model,
    approximation: Approximation,
    x: np.ndarray,
    u: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Estimate how much using `approximation` in place of the task changes the cost of paths.

    The paths have the flat positions x and controls u. An error in the drift counts as the change
    in control cost that would make up for it. The result is infinite if any error is not finite.
    """
    task = model.task
    paths, steps = rng.integers(len(x), size=1024), rng.integers(task.n_steps, size=1024)
    points = np.concatenate([x[paths, steps], x[:, -1]]).astype(float)
    t = task.dt * np.resize(steps, len(points))
    both = zip(model.fields(points, t), approximation(points, t), strict=True)
    errors = Fields(*(true - approximate for true, approximate in both))
    # The drift and q matter along the paths, and Ψ at their ends, which come last in `points`.
    along, ends = slice(len(paths)), slice(len(paths), None)
    drift = errors.drift[along] / model.nonzero_kick_scales
    work = task.control_weight * np.sum(drift * (drift / 2 - u[paths, steps]), 1)
    total = task.horizon * np.abs(work + errors.running[along]).mean()
    total += np.abs(errors.terminal[ends]).mean()
    return float(total) if np.isfinite(total) else np.inf
