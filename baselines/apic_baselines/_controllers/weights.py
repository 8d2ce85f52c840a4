"""Averages over sampled paths with weights exp(−β·S), stable at any β and in bounded memory.

S is a path's cost, including the likelihood ratio of the control that it was sampled under. In
shapes, E counts episodes and P the paths that are sampled for each.
"""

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
from apic_gym._interface import Batch, vectors

_UNDERFLOW = 104  # Beyond this, exp(−x) is zero in single precision.
# A sampled mean within this many standard errors of its prior is replaced by the prior.
_SHRINKAGE_THRESHOLD = 2
# The same for tasks with a stop, which average noisy kicks. A spurious correction costs far more.
_SHRINKAGE_THRESHOLD_WITH_STOP = 5
# Added to each weight in the jackknife, which otherwise fails if one pair has all of the weight.
_WEIGHT_FLOOR = 1e-4


class Average(NamedTuple):
    """A weighted mean over the sampled paths of each of E episodes.

    A path of cost S has the weight w ∝ exp(−β·S). The quantity that is averaged has an entry for
    each of the d coordinates of N particles.

    Attributes:
        min_cost: the lowest path cost S, (E,).
        total_weight: Σw, where the cheapest path has weight 1, (E,).
        effective_size: the effective sample size (Σw)²/Σw², (E,).
        mean: the weighted mean, (N·d, E).
    """

    min_cost: Any
    total_weight: Any
    effective_size: Any
    mean: Any

    def packed(self) -> Array:
        """Stack the fields into one array, since each output of a jitted call takes time."""
        return jnp.vstack(self)

    @classmethod
    def unpacked(cls, rows: np.ndarray) -> "Average":
        """Rebuild an `Average` from the array that `packed` returned."""
        return cls(rows[0], rows[1], rows[2], rows[3:])


def sampling_keys(x: np.ndarray, k: np.ndarray, seed: int, draw: int) -> np.ndarray:
    """Return random key data (E, 2) for each episode, hashed from its positions x and its step k.

    The same observation therefore always gets the same sampled paths. `draw` numbers the batches of
    paths within one decision.
    """
    digests = (
        hashlib.blake2b(row.tobytes() + b"%d %d %d" % (seed, step, draw), digest_size=8).digest()
        for row, step in zip(x, k.tolist(), strict=True)
    )
    return np.frombuffer(b"".join(digests), np.uint32).reshape(-1, 2)


def episode_noise(
    task: Task, keys: Array, n_paths: int, antithetic: bool
) -> Float[Array, "n N d E*P"]:
    """Draw standard normal noise for `n_paths` full-length paths from each of E keys."""
    noise = jax.vmap(lambda key: path_noise(task, key, n_paths, antithetic), out_axes=-2)(keys)
    return noise.reshape(task.n_steps, *task.shape, -1)


def evaluate_weighted_paths(
    task: Task, costs: Float[Array, "E P"], values_of: Callable[[Array], Batch]
) -> Float[Array, "N d E*P"]:
    """Evaluate `values_of` on the paths whose weight exp(−β·cost) matters, leaving NaN elsewhere.

    `costs` has P paths for each of E episodes. `values_of(indices)` takes indices into the
    flattened `costs`, and returns an array (N, d) for each, on a last axis. It is called on groups
    of paths, cheapest first, until the remaining weights underflow relative to the cheapest path
    that has a finite value. Skipping the rest does not change the result of `weighted_mean`.
    """
    episodes, n_paths = costs.shape
    # A quarter of each episode's paths at a time, or more if that would not fill a SIMD vector.
    group_size = min(n_paths, max(vectors.LANES // episodes, -(-n_paths // 4)))
    ranked = jnp.argsort(costs, 1) + n_paths * jnp.arange(episodes)[:, None]

    def has_paths_left(state: tuple[Array, Array]) -> Array:
        done, values = state
        is_finite = jnp.isfinite(costs) & jnp.isfinite(values).all((0, 1)).reshape(costs.shape)
        excess = costs.ravel()[ranked[:, done]] - jnp.where(is_finite, costs, jnp.inf).min(1)
        return (done < n_paths) & ~jnp.all(excess * task.beta > _UNDERFLOW)

    def add_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, values = state
        chosen = vectors.pad_to_lanes(
            jax.lax.dynamic_slice_in_dim(ranked, done, group_size, 1).ravel()
        )
        return done + group_size, values.at[..., chosen].set(values_of(chosen))

    unknown = jnp.full((*task.shape, costs.size), jnp.nan, jnp.float32)
    return jax.lax.while_loop(has_paths_left, add_group, (jnp.zeros((), int), unknown))[1]


def weighted_mean(
    task: Task,
    costs: Float[Array, "E P"],
    values: Float[Array, "N d E P"],
    prior: Float[Array, "N d E"] | None = None,
) -> Average:
    """Average `values` over each episode's paths, with weights exp(−β·S) for the path `costs` S.

    There are E episodes with P paths each, and a value has an entry for each of the d coordinates
    of N particles. A path with a non-finite cost or value gets zero weight.

    `prior` is an estimate of the mean made without sampling. If it is given, the mean is shrunk
    towards it, the more so the larger the mean's sampling variance. The paths must then come in
    antithetic pairs, which have opposite noise. With fewer than four paths, `prior` is ignored.
    """
    is_finite = jnp.isfinite(costs) & jnp.isfinite(values).all((0, 1))
    costs = jnp.where(is_finite, costs, jnp.inf)
    min_cost = costs.min(-1)
    excess = costs - min_cost[:, None]
    # The best path's exponent is 0 at every β, infinity included.
    weights = jnp.where(excess == 0, 1, jnp.exp(-excess * task.beta))
    values = jnp.where(is_finite, values, 0)
    total_weight = weights.sum(-1)
    mean = jnp.sum(weights * values, -1) / total_weight
    if prior is not None and costs.shape[1] >= 4:  # The jackknife needs two pairs.
        variance = _jackknife_variance(
            weights + _WEIGHT_FLOOR * is_finite, values - mean[..., None]
        )
        # Positive-part James–Stein shrinkage.
        threshold = _SHRINKAGE_THRESHOLD if task.stop is None else _SHRINKAGE_THRESHOLD_WITH_STOP
        noise = threshold**2 * variance
        signal = jnp.sum((mean - prior) ** 2, (0, 1))
        mean = prior + jnp.where(signal > noise, 1 - noise / signal, 0) * (mean - prior)
    effective_size = total_weight**2 / jnp.sum(weights**2, -1)
    return Average(min_cost, total_weight, effective_size, mean.reshape(-1, len(costs)))


def _jackknife_variance(weights: Float[Array, "E P"], offsets: Float[Array, "N d E P"]) -> Array:
    """Estimate the variance of a weighted mean by leaving out each antithetic pair in turn.

    Each of E episodes has P paths, and a path in the first half is paired with the one at the same
    place in the second half, which has the opposite noise. `offsets` are the paths' values minus
    the weighted mean. The result is summed over the N·d coordinates, and has shape (E,).
    """
    pairs = weights.shape[1] // 2
    pair_weights, moments = (a[..., :pairs] + a[..., -pairs:] for a in (weights, weights * offsets))
    other_weights, other_moments = (a.sum(-1, keepdims=True) - a for a in (pair_weights, moments))
    return jnp.sum((other_moments / other_weights) ** 2, (0, 1, 3)) * (pairs - 1) / pairs


def boltzmann_average(
    sample: Callable[[np.ndarray, int, int], Array], task: Task, k: np.ndarray, n_paths: int
) -> Average:
    """Return the weighted average over `n_paths` paths per episode, in batches that fit in memory.

    A path of cost S has the weight exp(−β·S). `k` holds each episode's current step.
    `sample(episodes, paths, draw)` must sample `paths` paths for each of the given episode indices,
    and return their `Average.packed()`. `draw` numbers the batch, so that each batch can use
    different noise.
    """
    limit = batch_limit(task)

    def draw(index: int) -> Average:
        paths = min(limit, n_paths - index * limit)
        rows = in_chunks(lambda episodes: sample(episodes, paths, index), k, limit // paths)
        return Average.unpacked(rows)

    draws = [draw(index) for index in range(-(-n_paths // limit))]
    return draws[0] if len(draws) == 1 else _merge_averages(draws, task.beta)


@np.errstate(all="ignore")
def _merge_averages(draws: list[Average], beta: float) -> Average:
    """Combine the weighted averages of several batches of paths into the average over all paths.

    A path of cost S has the weight exp(−β·S). Each batch measures its weights relative to its own
    cheapest path, so they are first rescaled to the cheapest path of all. A batch in which no path
    has a finite cost is ignored.
    """
    min_costs, draw_weights, sizes, means = (
        np.array(each, float) for each in zip(*draws, strict=True)
    )
    lowest, is_finite = min_costs.min(0), np.isfinite(min_costs)
    draw_weights = draw_weights * np.where(
        min_costs == lowest, 1, np.exp((lowest - min_costs) * beta)
    )
    total_weight = draw_weights.sum(0, where=is_finite)
    return Average(
        min_cost=lowest,
        total_weight=total_weight,
        effective_size=total_weight**2 / np.sum(draw_weights**2 / sizes, 0, where=is_finite),
        mean=np.sum(draw_weights[:, None] * means, 0, where=is_finite[:, None]) / total_weight,
    )
