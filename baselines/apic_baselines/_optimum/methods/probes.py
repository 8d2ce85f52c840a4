"""Testing whether a simpler model is the task's own: all over its space, and where its paths go."""

from collections.abc import Callable, Sequence

import numpy as np

from apic_baselines._optimum.guides.base import Guide, sample
from apic_baselines._optimum.model import Fields, Model
from apic_baselines._optimum.routes import guesses


def probes(model: Model, rng: np.random.Generator, count: int = 1024) -> np.ndarray:
    """Positions that may matter: first on plausible paths, then crowded, then near and far."""
    task, starts = model.task, model.starts(rng, 4)
    plausible = guesses.random_paths(model, starts, task.n_steps, 8, rng).reshape(-1, model.size)
    scale = guesses.length_scale(model, starts, task.horizon)
    near, crowded, far = (rng.choice(plausible, count // part) for part in (4, 4, 2))
    near += 0.1 * scale * rng.standard_normal(near.shape)
    # An interaction of short range shows only where particles meet.
    crowded = crowded.reshape(-1, *task.shape) + 0.1 * scale * rng.standard_normal(task.shape)
    middle = crowded.mean(1, keepdims=True)
    crowded = middle + (crowded - middle) * np.exp(rng.uniform(-5, 0, (len(middle), 1, 1)))
    # From a twentieth of the scale to twenty times it.
    far += scale * np.exp(rng.uniform(-3, 3, (len(far), 1))) * rng.standard_normal(far.shape)
    return (
        np.concatenate([near, crowded.reshape(-1, model.size), far])
        .astype(np.float32)
        .astype(float)
    )


def typical_sizes(model: Model, points: np.ndarray) -> list[float]:
    """Of the drift, q and Ψ, on the plausible ones among the probe `points`."""
    sizes = (np.abs(f).reshape(len(f), -1).max(1) for f in model.fields(points[: len(points) // 4]))
    return [float(np.median(np.nan_to_num(size, posinf=0))) for size in sizes]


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
    claim: Callable[[np.ndarray, np.ndarray], Fields],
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
