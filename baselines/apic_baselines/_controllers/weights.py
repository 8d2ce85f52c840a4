"""Boltzmann averages over sampled paths, safe at any β and in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._controllers.base import in_chunks
from apic_baselines._guides.base import batch_limit, draw_noise
from apic_gym import Task
from apic_gym._dynamics import episode_key

# Over each episode's paths: the least S, and with weights relative to it, Σw, Σw² and Σw·value.
Sums = tuple[Array, Array, Array, Array]


def path_noise(
    task: Task, keys: Array, n_paths: int, antithetic: bool
) -> Float[Array, "n N d E*P"]:
    """The noise of `n_paths` whole paths for each of E keys."""
    shape = (task.n_steps, *task.shape, n_paths)
    noise = jax.vmap(lambda key: draw_noise(episode_key(key), shape, antithetic), out_axes=-2)(keys)
    return noise.reshape(*shape[:-1], -1)


def weighted_sums(
    task: Task,
    costs: Float[Array, "E P"],
    values: Float[Array, "N d E P"],
    prior: Float[Array, "N d E"] | None = None,
) -> Sums:
    """Sum with weights exp(−β·S). A path that diverged has none.

    With a `prior`, the paths are antithetic, and their mean leaves the prior only as far as it
    exceeds two of its standard errors, as in James and Stein's rule.
    """
    sound = jnp.isfinite(costs) & jnp.isfinite(values).all((0, 1))
    costs = jnp.where(sound, costs, jnp.inf)
    least = costs.min(-1)
    excess = costs - least[:, None]
    # The best path's exponent is 0 at every β, infinity included.
    weights = jnp.where(excess == 0, 1, jnp.exp(-excess * task.beta))
    values, mass = jnp.where(sound, values, 0), weights.sum(-1)
    mean = jnp.sum(weights * values, -1) / mass
    if prior is not None and (pairs := costs.shape[1] // 2) > 1:
        # The jackknife over pairs. The floor lets it see past a pair that has all the weight.
        floored = weights + 1e-4 * sound
        masses, offsets = (
            a[..., :pairs] + a[..., -pairs:]
            for a in (floored, floored * (values - mean[..., None]))
        )
        shifts = (offsets.sum(-1, keepdims=True) - offsets) / (
            masses.sum(-1, keepdims=True) - masses
        )
        variance = jnp.sum(shifts**2, (0, 1, 3)) * (pairs - 1) / pairs
        signal = jnp.sum((mean - prior) ** 2, (0, 1))
        mean = prior + jnp.where(signal > 4 * variance, 1 - 4 * variance / signal, 0) * (
            mean - prior
        )
    return least, mass, jnp.sum(weights**2, -1), (mean * mass).reshape(-1, len(costs))


@np.errstate(all="ignore")
def boltzmann_average(
    sample: Callable[[np.ndarray, int, int], Any], task: Task, k: np.ndarray, n_paths: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean (E, N·d) over `n_paths` paths for each episode, and its effective size.

    `sample(episodes, paths, draw)` returns the `Sums` of one draw of that many paths.
    """
    limit = batch_limit(task)
    least, mass, squares, total = np.inf, 0.0, 0.0, 0.0
    for draw, begin in enumerate(range(0, n_paths, limit)):
        paths = min(limit, n_paths - begin)
        new = in_chunks(lambda episodes: sample(episodes, paths, draw), k, limit // paths)  # noqa: B023
        new_least, new_mass, new_squares, new_total = (
            np.nan_to_num(a.astype(float), posinf=np.inf) for a in new
        )
        lowest = np.minimum(least, new_least)
        old, fresh = (
            np.where(s == lowest, 1, np.exp((lowest - s) * task.beta)) for s in (least, new_least)
        )
        mass, total = old * mass + fresh * new_mass, old * total + fresh * new_total
        least, squares = lowest, old**2 * squares + fresh**2 * new_squares
    return np.transpose(total / np.asarray(mass)), np.square(mass) / squares
