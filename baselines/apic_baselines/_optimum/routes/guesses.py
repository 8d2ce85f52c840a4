"""Initial guesses for the route solvers: random paths, and mutations of good paths.

The probabilities and ranges in this module only serve to spread the guesses widely. Their exact
values are not important.
"""

import numpy as np

from apic_baselines._optimum.model import Model, zero_non_finite
from apic_baselines._optimum.routes.lbfgs import minimise
from apic_baselines._optimum.routes.stopping_positions import find_stopping_positions


def _destinations(
    model: Model, starts: np.ndarray, time: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` candidate end points for each start (E, N·d), as an array (E, count, N·d).

    Each is a local minimum of the terminal cost Ψ plus the control cost of moving there in a
    straight line within `time`, ignoring the landscape. The first is found by descending from the
    start, and the others by descending from random points at a wide range of distances.
    """
    weight = model.task.control_weight / (time * model.mobility)
    origins = np.repeat(starts, count, 0)

    def objective(y: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (value, slope), offset = model.terminal(y), y - origins[indices]
        return value + weight / 2 * np.sum(offset**2, 1), slope + weight * offset

    reach = length_scale(model, starts, time) * np.exp(rng.uniform(-3, 1, (len(origins), 1)))
    guesses = origins + reach * rng.standard_normal(origins.shape)
    # Move each start's first guess almost onto the start itself.
    guesses[::count] += 0.999 * (origins - guesses)[::count]
    found, values = minimise(objective, guesses, 60, 1e-6, lambda slope: slope / weight)
    # If Ψ falls faster than the control cost grows, the descent diverges. Use the start instead.
    is_valid = np.isfinite(values) & (np.abs(found - origins).max(1) < 1e4 * reach.max())
    return np.where(is_valid[:, None], found, origins).reshape(len(starts), count, -1)


def length_scale(model: Model, starts: np.ndarray, time: float) -> float:
    """Return the typical distance that a coordinate may travel within `time`.

    It combines diffusion with the distance covered by a control that costs as much as staying at
    the start would. If both are zero, the result is 1.
    """
    task = model.task
    holding_cost = model.inverse_step(starts, np.zeros_like(starts)).cost * time / task.dt
    cost_of_staying = zero_non_finite(
        np.abs(holding_cost) + np.abs(model.terminal(starts).value)
    ).mean()
    variance = 2 * time * (cost_of_staying / (task.control_weight * model.size) + task.diffusion)
    return float(np.sqrt(variance * model.mobility)) or 1.0


def random_paths(
    model: Model, starts: np.ndarray, steps: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` random paths from each of E starts, as an array (E, count, steps + 1, N·d).

    The paths head for candidate end points, with random bends, timing and pauses. The first path of
    each start is almost straight. The second stays at the start, since moving may cost more than it
    saves.
    """
    time = steps * model.task.dt
    ends = _destinations(model, starts, time, count, rng)
    typical_length = length_scale(model, starts, time)
    if model.task.stop is not None:
        # Three paths in four aim for the stopping region. The others keep their end points, since
        # running until the horizon may be cheaper.
        for start, start_ends in zip(starts, ends, strict=True):
            if len(places := find_stopping_positions(model, start, typical_length, count, rng)):
                start_ends[:] = np.where(np.arange(count)[:, None] % 4 == 3, start_ends, places)
    ends, origins = ends.reshape(-1, model.size), np.repeat(starts, count, 0)
    total, t = len(ends), np.linspace(0, 1, steps + 1)
    distance = np.sqrt(np.mean((ends - origins) ** 2, 1))
    # Bends scale with the distance to the end point. If that is almost zero, and for a few paths at
    # random, they scale with the task's typical length instead.
    scale = np.where(
        (distance < 1e-2 * typical_length) | (rng.random(total) < 0.15),
        typical_length / 2,
        distance,
    )
    scale = (scale * np.exp(rng.uniform(np.log(0.05), 0.2, total)))[:, None, None]

    # Each path moves during a random interval, in which its progress rises from 0 to 1.
    duration = np.minimum(np.exp(rng.uniform(-2.5, 1.5, (total, 1))), 1)
    begin = (1 - duration) * np.clip(rng.uniform(-0.5, 1.5, (total, 1)), 0, 1)
    progress = np.clip((t - begin) / duration, 0, 1)
    progress[::count] = t
    scale[::count] = 1e-3 * scale[::count]

    # The bends are sine waves in the progress. Some paths also get an excursion, which leaves early
    # and returns late so that the path waits elsewhere, or an offset of the end point.
    waves = np.arange(1, 6)
    shapes = np.sin(np.pi * waves * progress[..., None]) / waves
    excursion = np.clip(8 * np.minimum(t, 1 - t), 0, 1) * (rng.random((total, 1)) < 0.3)
    overshoot = progress * (rng.random((total, 1)) < 0.3)
    shapes = np.concatenate([shapes, excursion[..., None], overshoot[..., None]], -1)
    # Some paths cover only part of the distance, so that they can settle in a valley on the way.
    progress *= np.minimum(rng.uniform(0, 4, (total, 1)), 1)
    progress[::count] = t  # The first path of each start goes the whole way at a constant speed.
    progress[1::count] = 0  # The second path stays at the start.
    scale[1::count] = 1e-3 * scale[1::count]
    bends = scale * (shapes @ rng.standard_normal((total, shapes.shape[-1], model.size)))
    paths = origins[:, None] + progress[..., None] * (ends - origins)[:, None] + bends
    return paths.reshape(len(starts), count, steps + 1, -1)


def mutate(
    parents: np.ndarray, others: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Return a random mutation of one of `parents`, or its crossover with one of `others`.

    Both hold paths (m + 1, N·d), and `shape` is (N, d). The change applies either to all
    coordinates or to one particle, or to one coordinate if there is a single particle. The start
    never changes.
    """
    path, other = rng.choice(parents), rng.choice(others)
    t = np.linspace(0, 1, len(path))[:, None]
    group = np.arange(path.shape[1]) // (shape[1] if shape[0] > 1 else 1)
    is_changed = (group == rng.choice(group)) | (
        rng.random() < (0.5 if path.shape[1] <= 3 else 0.2)
    )
    kind = rng.integers(5)
    if kind == 0:  # Take some coordinates from the other path.
        change = other - path
    elif kind == 1:  # Follow the other path before, or after, some moment.
        later = np.clip((t - rng.random()) * 10, 0, 1)
        change = (other - path) * (later if rng.random() < 0.5 else 1 - later)
    elif kind == 2:  # Follow the same curve with different timing.
        warped_time = np.interp(t[:, 0], [0, rng.random(), 1], [0, rng.random(), 1])
        change = np.stack([np.interp(warped_time, t[:, 0], column) for column in path.T], 1) - path
    elif kind == 3:  # Stand still from the start, or from a random step onwards.
        last_step = max(int(rng.integers(-len(path), len(path))), 0)
        change = path[np.minimum(np.arange(len(path)), last_step)] - path
    else:  # Make a detour.
        window = np.exp(-(((t - rng.random()) / rng.uniform(0.05, 0.4)) ** 2))
        size = np.ptp(path, axis=0).mean() * np.exp(rng.uniform(-3, -0.5))
        change = np.minimum(20 * t, 1) * window * size * rng.standard_normal(path.shape[1])
    return path + is_changed * change * (t > 0)


def shift_to_start(path: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the path moved to begin at `start`, by a shift that fades to zero at its end."""
    return path + np.linspace(1, 0, len(path))[:, None] ** 2 * (start - path[0])
