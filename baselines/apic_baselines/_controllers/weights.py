"""Boltzmann averages over sampled paths, safe at any β and in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._controllers.base import in_chunks
from apic_baselines._guides.base import batch_limit, draw_noise
from apic_gym import Task
from apic_gym._dynamics import episode_key
from apic_gym._types import Batch
from apic_gym._vectors import LANES, fill_lanes

_UNDERFLOW = 104  # Beyond this, exp(−x) is zero in single precision.

# Over each episode's paths: the least S, Σw with weights relative to it, the effective sample size
# (Σw)²/Σw², and the weighted mean.
Summary = Float[Array, "3+N*d E"]


def path_noise(
    task: Task, keys: Array, n_paths: int, antithetic: bool
) -> Float[Array, "n N d E*P"]:
    """The noise of `n_paths` whole paths for each of E keys."""
    shape = (task.n_steps, *task.shape, n_paths)
    noise = jax.vmap(lambda key: draw_noise(episode_key(key), shape, antithetic), out_axes=-2)(keys)
    return noise.reshape(*shape[:-1], -1)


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
) -> Summary:
    """Average with weights exp(−β·S). A path that diverged has none.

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
    size = mass**2 / jnp.sum(weights**2, -1)
    return jnp.vstack([least, mass, size, mean.reshape(-1, len(costs))])


def boltzmann_average(
    sample: Callable[[np.ndarray, int, int], Summary], task: Task, k: np.ndarray, n_paths: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean (E, N·d) over `n_paths` paths for each episode, and its effective size.

    `sample(episodes, paths, draw)` returns the `Summary` of one draw of that many paths.
    """
    limit = batch_limit(task)

    def draw(index: int) -> np.ndarray:
        paths = min(limit, n_paths - index * limit)
        return in_chunks(lambda episodes: sample(episodes, paths, index), k, limit // paths)

    draws = [draw(index) for index in range(-(-n_paths // limit))]
    summary = draws[0] if len(draws) == 1 else _merged(np.array(draws, float), task.beta)
    return summary[3:].T, summary[2].astype(float)


@np.errstate(all="ignore")
def _merged(draws: Float[np.ndarray, "draws 3+N*d E"], beta: float) -> np.ndarray:
    """The summary of several draws together. One whose paths all diverged has no weight."""
    least, lowest, sound = draws[:, 0], draws[:, 0].min(0), np.isfinite(draws[:, 0])
    masses = draws[:, 1] * np.where(least == lowest, 1, np.exp((lowest - least) * beta))
    mass = masses.sum(0, where=sound)
    size = mass**2 / np.sum(masses**2 / draws[:, 2], 0, where=sound)
    mean = np.sum(masses[:, None] * draws[:, 3:], 0, where=sound[:, None]) / mass
    return np.vstack([lowest, mass, size, mean])
