"""The networks of the compiled learners: MLPs with LayerNorm, on standardised observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._agents.compiled.env import Experience, ScaledEnv
from apic_baselines._agents.plain_network import Layer, apply_layers

Weights = list[tuple[Any, Any]]
"""The arrays of an MLP's dense and LayerNorm layers, in order."""

_INPUT_LIMIT = 6.0  # In standard deviations. A stray episode must not swamp the network's inputs.
# An input that hardly varies, such as a position at the start, is not magnified beyond this
# fraction of the other inputs' spread.
_SMALLEST_SPREAD = 0.1


class Statistics(NamedTuple):
    """The running mean and variance of each input, over `count` observations."""

    count: Any
    mean: Any
    variance: Any


def _features(env: ScaledEnv) -> list[Layer]:
    return [] if env.frequencies is None else [Layer("angles", (env.frequencies,))]


def with_experience(statistics: Statistics | None, env: ScaledEnv, seen: Experience) -> Statistics:
    """Add the observations before each valid decision to the statistics, or begin with them."""
    inputs = apply_layers(_features(env), seen.observations[:-1])
    is_valid = seen.is_valid[..., None]
    count = seen.is_valid.sum(dtype=np.float32)
    mean, variance = inputs.mean((0, 1), where=is_valid), inputs.var((0, 1), where=is_valid)
    if statistics is None:
        return Statistics(count, mean, variance)
    share, shift = count / (count + statistics.count), mean - statistics.mean
    variance = (1 - share) * (statistics.variance + share * shift**2) + share * variance
    return Statistics(count + statistics.count, statistics.mean + share * shift, variance)


def input_layers(env: ScaledEnv, statistics: Statistics) -> list[Layer]:
    """Return the layers that turn observations into standardised inputs."""
    spread = jnp.sqrt(statistics.variance)
    is_length = jnp.arange(len(spread)) < len(spread) - 1  # The last entry is the time.
    if env.frequencies is not None:  # Sines and cosines have no unit, and neither has the time.
        is_length = jnp.pad(env.frequencies[:-1] == 0, (0, len(env.frequencies) + 1))
    typical_length = jnp.max(spread, where=is_length, initial=0)
    spread = jnp.maximum(spread, _SMALLEST_SPREAD * jnp.where(is_length, typical_length, 1))
    scale = jnp.where(spread > 0, 1 / spread, 0)
    return [
        *_features(env),
        Layer("affine", (np.float32(1), -statistics.mean)),
        Layer("affine", (scale, np.float32(0))),
        Layer("clip", (np.float32(-_INPUT_LIMIT), np.float32(_INPUT_LIMIT))),
    ]


def new_weights(inputs: int, width: int, outputs: int, rng: np.random.Generator) -> Weights:
    """Return the weights of an MLP with two hidden layers, whose outputs start near zero."""

    def dense(rows: int, columns: int, gain: float, bias: float) -> tuple[np.ndarray, np.ndarray]:
        matrix = gain * rng.standard_normal((rows, columns)) / np.sqrt(rows)
        return matrix, bias * rng.standard_normal(columns)

    norm = np.ones(width), np.zeros(width)
    # Without a bias in the first layer, LayerNorm would hide the length of the input vector.
    first = dense(inputs, width, 1, 1)
    return [first, norm, dense(width, width, 1, 0), norm, dense(width, outputs, 0.01, 0)]


def mlp_layers(weights: Weights) -> list[Layer]:
    """Return the layers of the MLP with these weights."""
    first, first_norm, second, second_norm, last = weights
    return [
        *(Layer("dense", first), Layer("layer_norm", first_norm), Layer("relu")),
        *(Layer("dense", second), Layer("layer_norm", second_norm), Layer("relu")),
        Layer("dense", last),
    ]


def mlp(weights: Weights, inputs: Array) -> Array:
    """Apply the MLP with these weights to standardised inputs."""
    return apply_layers(mlp_layers(weights), inputs)


def descend(
    optimiser: Any, weights: Any, gradient: Any, state: Any, rate: Array
) -> tuple[Any, Any]:
    """Take one step of an Optax `optimiser` at `rate`. Return the new weights and its state."""
    direction, state = optimiser.update(gradient, state)
    return jax.tree.map(lambda weight, step: weight - rate * step, weights, direction), state
