"""Boltzmann averages over sampled paths, safe at any β and in bounded memory."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._controllers.base import in_chunks
from apic_baselines._optimum.guides.base import batch_limit, path_noise
from apic_gym import Task
from apic_gym._interface import Batch
from apic_gym._interface.xla import LANES, fill_lanes

_UNDERFLOW = 104  # Beyond this, exp(−x) is zero in single precision.
_SIGNIFICANT = 2  # Standard errors by which a mean must differ from its prior to move it at all.
_SIGNIFICANT_KICK = 5  # The same for a mean of kicks, where a false alarm costs far more.
_FLOOR = 1e-4  # A weight for every path, so that the jackknife sees past a pair that has all.


class Average(NamedTuple):
    """A weighted mean over the paths of each of E episodes.

    Attributes:
        least: the least S, (E,).
        mass: Σw, with weights relative to that path's.
        effective_size: (Σw)²/Σw².
        mean: (N·d, E).
    """

    least: Any
    mass: Any
    effective_size: Any
    mean: Any

    def packed(self) -> Array:
        """As one array, since each that a kernel returns costs some microseconds."""
        return jnp.vstack(self)

    @classmethod
    def unpacked(cls, rows: np.ndarray) -> "Average":
        """Undo `packed`."""
        return cls(rows[0], rows[1], rows[2], rows[3:])


def sampling_keys(x: np.ndarray, k: np.ndarray, seed: int, draw: int) -> np.ndarray:
    """The words (E, 2) of a key for each episode: the same observation gets the same paths."""
    digests = (
        hashlib.blake2b(row.tobytes() + b"%d %d %d" % (seed, step, draw), digest_size=8).digest()
        for row, step in zip(x, k.tolist(), strict=True)
    )
    return np.frombuffer(b"".join(digests), np.uint32).reshape(-1, 2)


def episode_noise(
    task: Task, keys: Array, n_paths: int, antithetic: bool
) -> Float[Array, "n N d E*P"]:
    """The noise of `n_paths` whole paths for each of E keys."""
    noise = jax.vmap(lambda key: path_noise(task, key, n_paths, antithetic), out_axes=-2)(keys)
    return noise.reshape(task.n_steps, *task.shape, -1)


def where_weighty(
    task: Task, costs: Float[Array, "E P"], values_of: Callable[[Array], Batch]
) -> Float[Array, "N d E*P"]:
    """The paths' values, with NaN for those that `weighted_mean` would weigh by exactly zero.

    `values_of(indices)` is asked for groups of paths, the cheapest first, until the rest have no
    weight beside a path whose value is finite.
    """
    episodes, n_paths = costs.shape
    width = min(n_paths, max(LANES // episodes, -(-n_paths // 4)))
    ranked = jnp.argsort(costs, 1) + n_paths * jnp.arange(episodes)[:, None]

    def unfinished(state: tuple[Array, Array]) -> Array:
        done, values = state
        sound = jnp.isfinite(costs) & jnp.isfinite(values).all((0, 1)).reshape(costs.shape)
        excess = costs.ravel()[ranked[:, done]] - jnp.where(sound, costs, jnp.inf).min(1)
        return (done < n_paths) & ~jnp.all(excess * task.beta > _UNDERFLOW)

    def add_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, values = state
        chosen = fill_lanes(jax.lax.dynamic_slice_in_dim(ranked, done, width, 1).ravel())
        return done + width, values.at[..., chosen].set(values_of(chosen))

    unknown = jnp.full((*task.shape, costs.size), jnp.nan, jnp.float32)
    return jax.lax.while_loop(unfinished, add_group, (jnp.zeros((), int), unknown))[1]


def weighted_mean(
    task: Task,
    costs: Float[Array, "E P"],
    values: Float[Array, "N d E P"],
    prior: Float[Array, "N d E"] | None = None,
) -> Average:
    """Average with weights exp(−β·S). A path that diverged has none.

    With a `prior`, the paths are antithetic, and their mean is shrunk towards it.
    """
    sound = jnp.isfinite(costs) & jnp.isfinite(values).all((0, 1))
    costs = jnp.where(sound, costs, jnp.inf)
    least = costs.min(-1)
    excess = costs - least[:, None]
    # The best path's exponent is 0 at every β, infinity included.
    weights = jnp.where(excess == 0, 1, jnp.exp(-excess * task.beta))
    values, mass = jnp.where(sound, values, 0), weights.sum(-1)
    mean = jnp.sum(weights * values, -1) / mass
    if prior is not None and costs.shape[1] >= 4:  # The jackknife needs two pairs.
        variance = _jackknife_variance(weights + _FLOOR * sound, values - mean[..., None])
        # James and Stein's rule.
        significant = _SIGNIFICANT if task.stop is None else _SIGNIFICANT_KICK
        noise, signal = significant**2 * variance, jnp.sum((mean - prior) ** 2, (0, 1))
        mean = prior + jnp.where(signal > noise, 1 - noise / signal, 0) * (mean - prior)
    return Average(least, mass, mass**2 / jnp.sum(weights**2, -1), mean.reshape(-1, len(costs)))


def _jackknife_variance(weights: Float[Array, "E P"], offsets: Float[Array, "N d E P"]) -> Array:
    """Of a weighted mean, summed over coordinates, by leaving out each antithetic pair."""
    pairs = weights.shape[1] // 2
    masses, moments = (a[..., :pairs] + a[..., -pairs:] for a in (weights, weights * offsets))
    other_masses, other_moments = (a.sum(-1, keepdims=True) - a for a in (masses, moments))
    return jnp.sum((other_moments / other_masses) ** 2, (0, 1, 3)) * (pairs - 1) / pairs


def boltzmann_average(
    sample: Callable[[np.ndarray, int, int], Array], task: Task, k: np.ndarray, n_paths: int
) -> Average:
    """The average over `n_paths` paths for each episode, drawn in batches that fit in memory.

    `sample(episodes, paths, draw)` returns the packed `Average` of one draw of that many paths.
    """
    limit = batch_limit(task)

    def draw(index: int) -> Average:
        paths = min(limit, n_paths - index * limit)
        rows = in_chunks(lambda episodes: sample(episodes, paths, index), k, limit // paths)
        return Average.unpacked(rows)

    draws = [draw(index) for index in range(-(-n_paths // limit))]
    return draws[0] if len(draws) == 1 else _merged(draws, task.beta)


@np.errstate(all="ignore")
def _merged(draws: list[Average], beta: float) -> Average:
    """Several draws together. One whose paths all diverged has no weight."""
    least, masses, sizes, means = (np.array(each, float) for each in zip(*draws, strict=True))
    lowest, sound = least.min(0), np.isfinite(least)
    masses = masses * np.where(least == lowest, 1, np.exp((lowest - least) * beta))
    mass = masses.sum(0, where=sound)
    return Average(
        least=lowest,
        mass=mass,
        effective_size=mass**2 / np.sum(masses**2 / sizes, 0, where=sound),
        mean=np.sum(masses[:, None] * means, 0, where=sound[:, None]) / mass,
    )
