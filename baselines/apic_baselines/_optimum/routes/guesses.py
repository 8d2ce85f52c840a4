"""Paths for the direct method to start from: random ones, and variations on good ones.

The odds and ranges here only spread the guesses widely. No result depends on their exact values.
"""

import numpy as np

from apic_baselines._optimum.model import Model, finite
from apic_baselines._optimum.routes.arrivals import stopping_places
from apic_baselines._optimum.routes.lbfgs import minimise


def destinations(
    model: Model, starts: np.ndarray, time: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Where each start (E, N·d) might best go on a flat landscape, (E, count, N·d).

    These are local minima of Ψ plus the work to get there. The first is the one downhill from the
    start; the others are looked for near and far.
    """
    weight = model.task.control_weight / (time * model.mobility)
    origins = np.repeat(starts, count, 0)

    def objective(y: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (value, slope), offset = model.terminal(y), y - origins[which]
        return value + weight / 2 * np.sum(offset**2, 1), slope + weight * offset

    reach = length_scale(model, starts, time) * np.exp(rng.uniform(-3, 1, (len(origins), 1)))
    guesses = origins + reach * rng.standard_normal(origins.shape)
    guesses[::count] += 0.999 * (origins - guesses)[::count]
    found, values = minimise(objective, guesses, 60, 1e-6, lambda slope: slope / weight)
    # Where Ψ falls faster than the work grows, the descent runs away.
    sound = np.isfinite(values) & (np.abs(found - origins).max(1) < 1e4 * reach.max())
    return np.where(sound[:, None], found, origins).reshape(len(starts), count, -1)


def length_scale(model: Model, starts: np.ndarray, time: float) -> float:
    """How far a coordinate goes by noise, or by work as large as the cost of staying put."""
    task = model.task
    staying = model.stage(starts, np.zeros_like(starts)).cost * time / task.dt
    at_rest = finite(np.abs(staying) + np.abs(model.terminal(starts).value)).mean()
    spread = 2 * time * (at_rest / (task.control_weight * model.size) + task.diffusion)
    return float(np.sqrt(spread * model.mobility)) or 1.0


def random_paths(
    model: Model, starts: np.ndarray, steps: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Paths (E, count, steps + 1, N·d) that bend and wait in all manner of ways.

    The first of each start is straight, and the second stays put: a trip may not be worth its work.
    """
    time = steps * model.task.dt
    ends, wide = destinations(model, starts, time, count, rng), length_scale(model, starts, time)
    for start, own in zip(starts, ends, strict=True) if model.task.stop is not None else ():
        # Three in four aim to stop. The others may do better by waiting for the horizon.
        if len(places := stopping_places(model, start, wide, count, rng)):
            own[:] = np.where(np.arange(count)[:, None] % 4 == 3, own, places)
    ends, origins = ends.reshape(-1, model.size), np.repeat(starts, count, 0)
    total, t = len(ends), np.linspace(0, 1, steps + 1)
    trip = np.sqrt(np.mean((ends - origins) ** 2, 1))
    # Where staying put is the best on a flat landscape, the landscape alone sets the scale.
    scale = np.where((trip < 1e-2 * wide) | (rng.random(total) < 0.15), wide / 2, trip)
    scale = (scale * np.exp(rng.uniform(np.log(0.05), 0.2, total)))[:, None, None]

    duration = np.minimum(np.exp(rng.uniform(-2.5, 1.5, (total, 1))), 1)
    begin = (1 - duration) * np.clip(rng.uniform(-0.5, 1.5, (total, 1)), 0, 1)
    progress = np.clip((t - begin) / duration, 0, 1)
    progress[::count], scale[::count] = t, 1e-3 * scale[::count]

    # Bends follow the progress; excursions leave early and return late, to wait somewhere else.
    waves = np.arange(1, 6)
    shapes = np.sin(np.pi * waves * progress[..., None]) / waves
    excursion = np.clip(8 * np.minimum(t, 1 - t), 0, 1) * (rng.random((total, 1)) < 0.3)
    overshoot = progress * (rng.random((total, 1)) < 0.3)
    shapes = np.concatenate([shapes, excursion[..., None], overshoot[..., None]], -1)
    # Some stop short, in a valley on the way.
    progress *= np.minimum(rng.uniform(0, 4, (total, 1)), 1)
    progress[::count], progress[1::count], scale[1::count] = t, 0, 1e-3 * scale[1::count]
    bends = scale * (shapes @ rng.standard_normal((total, shapes.shape[-1], model.size)))
    paths = origins[:, None] + progress[..., None] * (ends - origins)[:, None] + bends
    return paths.reshape(len(starts), count, steps + 1, -1)


def variation(
    parents: np.ndarray, others: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Change one of `parents` a little, at random, or cross it with one of `others`."""
    path, other = rng.choice(parents), rng.choice(others)
    t = np.linspace(0, 1, len(path))[:, None]
    group = np.arange(path.shape[1]) // (shape[1] if shape[0] > 1 else 1)
    moved = (group == rng.choice(group)) | (rng.random() < (0.5 if path.shape[1] <= 3 else 0.2))
    kind = rng.integers(5)
    if kind == 0:  # Take some coordinates from the other path.
        change = other - path
    elif kind == 1:  # Follow the other path before, or after, some moment.
        later = np.clip((t - rng.random()) * 10, 0, 1)
        change = (other - path) * (later if rng.random() < 0.5 else 1 - later)
    elif kind == 2:  # Keep to the same track, at another pace.
        clock = np.interp(t[:, 0], [0, rng.random(), 1], [0, rng.random(), 1])
        change = np.stack([np.interp(clock, t[:, 0], column) for column in path.T], 1) - path
    elif kind == 3:  # Give up, at the start or on the way.
        stop = max(int(rng.integers(-len(path), len(path))), 0)
        change = path[np.minimum(np.arange(len(path)), stop)] - path
    else:  # Make a detour.
        window = np.exp(-(((t - rng.random()) / rng.uniform(0.05, 0.4)) ** 2))
        size = np.ptp(path, axis=0).mean() * np.exp(rng.uniform(-3, -0.5))
        change = np.minimum(20 * t, 1) * window * size * rng.standard_normal(path.shape[1])
    return path + moved * change * (t > 0)


def reanchored(path: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The same path from another start."""
    return path + np.linspace(1, 0, len(path))[:, None] ** 2 * (start - path[0])
