"""The learned guide: a simple guide plus a correction from a small neural network.

The network is applied to each unit (a particle or a single coordinate) with shared weights.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._optimum.guides.base import Guide, GuideInputs
from apic_baselines._optimum.guides.regulator import Regulator, descent
from apic_baselines._optimum.learning.settings import NetworkSettings
from apic_baselines._optimum.learning.structure import Structure
from apic_gym._interface import Batch, ControlWithNoise, interpolation, periodic

Features = Float[Array, "features units B"]

_OUTPUT_GAIN = 0.25  # The first steps of training then change the control by only a few percent.
_MAP_CHANNELS = 4  # The features at each point of the map, a learned grid over a unit's position.
_MAP_GAIN = 6.0  # Few paths visit each point of the map, so this factor makes it learn faster.
_SINE_AMPLITUDE = 2**0.5  # The amplitude of a sine whose mean square is 1.
_DIRECTIONS = 4  # The number of vectors that `LearnedGuide._directions` returns.
# In the control, directions are clipped softly at this many times ±3 typical controls, so that the
# feedback cannot make a path diverge.
_DIRECTION_CLIP_SCALE = 3


class Blend(NamedTuple):
    """The coefficients of a feedback law that is a weighted sum of `Regulator` and `Descent`."""

    regulator: float = 0.0
    descent: float = 0.0


class LearnedGuide(Guide):
    """A simple feedback law, plus a network that corrects it and sets the width of the noise.

    The network is applied to each unit (a particle or a single coordinate). Its inputs are the
    time, the unit's position, learned features of that position, and the four vectors of
    `_directions`. Its layers also mix in the unit's neighbours and the mean over all units. The
    outputs are a term that is added to the control, a coefficient for each of the four vectors, and
    the log width of the unit's noise.

    Attributes:
        regulator: the linear-quadratic regulator from which the simple guide is built.
        blend: the simple guide's two coefficients, in the order of `Blend`.
        structure: the task's units, and the scales that normalise inputs and outputs.
        noise_gain: multiplies the output that sets the log width of the noise.
        weights: the trainable matrices, which `untrained_guide` describes.
    """

    regulator: Regulator
    blend: np.ndarray
    structure: Structure
    noise_gain: float
    weights: dict[str, Any]

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        return self.steering(k, inputs).control

    def steering(self, k: Array, inputs: GuideInputs) -> ControlWithNoise:
        """Return the control with the network's correction, and the noise's log widths."""
        x = self._by_unit(inputs.x)
        directions = self._directions(k, inputs)
        outputs = self._network(k, x, directions)
        free_term, log_widths, coefficients = jnp.split(outputs, [len(x), 2 * len(x)])
        # `_directions` has already multiplied the regulator's control by blend[0].
        simple = directions[0] + self.blend[1] * directions[1]
        along_directions = jnp.sum(
            coefficients[:, None]
            * _DIRECTION_CLIP_SCALE
            * _soft_clip(directions / _DIRECTION_CLIP_SCALE),
            0,
        )
        u = self.structure.speed * (simple + free_term + along_directions)
        return ControlWithNoise(
            _as_batch(u, inputs.x), _as_batch(_soft_clip(self.noise_gain * log_widths), inputs.x)
        )

    def _by_unit(self, batch: Batch) -> Features:
        """Rearrange a batch (N, d, B) to (dimension of a unit, units, B)."""
        return batch.reshape(len(self.structure.kinds), -1, batch.shape[-1]).swapaxes(0, 1)

    def _directions(self, k: Array, inputs: GuideInputs) -> Array:
        """Return four normalised vectors for each particle or coordinate (unit).

        They are the regulator's control times its coefficient in `blend`, the control that descends
        the terminal cost Ψ, the drift, and the unit's offset from the mean position of all units.
        The shape is (4, dimension, units, B).
        """
        separation, speed = self.structure.separation, self.structure.speed
        x = self._by_unit(inputs.x)
        # The regulator steers to just one of Ψ's minima. Scaling it by its coefficient hides that
        # bias from a network whose simple guide does not use the regulator.
        velocities = (
            self.blend[0] * self.regulator(k, inputs),
            descent(self.regulator)(k, inputs),
            inputs.drift,
        )
        if self.structure.periods is not None:
            x = periodic.minimum_image(x - x[:, :1], self.structure.periods)
        offset = (x - x.mean(1, keepdims=True)) / separation
        return jnp.stack([*(self._by_unit(v) / speed for v in velocities), offset])

    def _network(self, k: Array, x: Features, directions: Array) -> Features:
        """Evaluate the network at step k, and return its outputs, (2·dimension + 4, units, B).

        A unit is a particle or a single coordinate. Its outputs are a term of the control, the log
        widths of its noise, and a coefficient for each of the four `directions`. `untrained_guide`
        describes the weights.
        """
        w, structure = self.weights, self.structure
        kinds, links, box = structure.kinds, structure.links, structure.box
        time_features = jnp.asarray(structure.time_features)[k]
        position = (x - box.mean(0)) / structure.length
        if structure.periods is not None:
            wraps = structure.periods > 0
            angle = math.tau * x / jnp.where(wraps, structure.periods, 1)
            waves = (
                jnp.where(wraps, _SINE_AMPLITUDE * jnp.sin(angle), position),
                wraps * _SINE_AMPLITUDE * jnp.cos(angle),
            )
            position = jnp.concatenate(waves)
        inputs = [position, *_soft_clip(directions)]
        if "map" in w:
            inputs.append(_MAP_GAIN * _interpolate_map(w["map"], box, x))
        by_kind = jnp.einsum("uc,aub->cab", kinds / kinds.sum(0), position)
        summary = by_kind.reshape(-1, x.shape[-1]) / math.sqrt(kinds.shape[1])

        def shared(matrix: Array, features: Array) -> Features:
            """Apply `matrix` to the time features and to `features` that all units share."""
            times = jnp.broadcast_to(time_features[:, None], (len(time_features), x.shape[-1]))
            return (matrix @ jnp.concatenate([times, features]))[:, None]

        own = _dense(w["first"], jnp.concatenate(inputs)) + (w["kind"] @ kinds.T)[..., None]
        hidden = jnp.tanh(own + shared(w["summary"], summary))
        for layer in range(sum(name.startswith("own") for name in w)):
            mixed = _dense(w[f"own {layer}"], hidden) + shared(w[f"mean {layer}"], hidden.mean(1))
            if links is not None:
                mixed += _dense(w[f"linked {layer}"], _aggregate_neighbours(links, hidden))
            hidden += _smooth_relu(mixed)
        return (
            _OUTPUT_GAIN * _dense(w["last"], hidden) + (w["timed"] @ time_features)[:, None, None]
        )


def untrained_guide(
    regulator: Regulator,
    blend: Blend,
    structure: Structure,
    rng: np.random.Generator,
    settings: NetworkSettings,
) -> LearnedGuide:
    """Initialise a learned feedback law, with zero output layers so that it equals `blend`.

    The network is applied to each unit (a particle or a single coordinate), and interchangeable
    units are of one kind. The keys of its weights are:
        "first", "last": the input layer and the output layer.
        "kind": a bias of the input layer for each kind of unit.
        "summary": the input layer's weights for the time and for each kind's mean position.
        "timed": a linear term from the time features directly to the outputs.
        "own i", "mean i", "linked i": hidden layer i's weights for the unit's own features, for the
            time and the mean over all units, and for the unit's neighbours.
        "map": a grid of learned features over a unit's position, with a row for each point.
    """
    dimension = structure.box.shape[1]
    n_kinds = structure.kinds.shape[1]
    n_time_features = structure.time_features.shape[1]
    n_outputs = 2 * dimension + _DIRECTIONS
    has_map = dimension <= len(settings.map_points)
    # In a periodic box, each coordinate is encoded by a sine and a cosine.
    position_size = dimension if structure.periods is None else 2 * dimension

    def normal(inputs: int, scale: float) -> np.ndarray:
        return scale * rng.standard_normal((settings.width, inputs)) / np.sqrt(inputs)

    weights = {
        "first": normal(position_size + _DIRECTIONS * dimension + has_map * _MAP_CHANNELS, 1.0),
        "kind": np.zeros((settings.width, n_kinds)),
        "summary": np.hstack(
            [normal(n_time_features, 0.7), np.zeros((settings.width, n_kinds * position_size))]
        ),
        "last": np.zeros((n_outputs, settings.width)),
        "timed": np.zeros((n_outputs, n_time_features)),
    }
    for layer in range(settings.depth):
        weights[f"own {layer}"] = normal(settings.width, 0.7)
        weights[f"mean {layer}"] = normal(n_time_features + settings.width, 0.4)
        if structure.links is not None:
            weights[f"linked {layer}"] = normal(settings.width, 0.3)
    if has_map:
        weights["map"] = np.zeros((settings.map_points[dimension - 1] ** dimension, _MAP_CHANNELS))
    return LearnedGuide(regulator, np.array(blend), structure, settings.noise_gain, weights)


def _as_batch(features: Features, like: Batch) -> Batch:
    """Rearrange (dimension of a unit, units, B) to the shape and dtype of the batch `like`."""
    return features.swapaxes(0, 1).reshape(like.shape).astype(like.dtype)


def _dense(matrix: Array, features: Features) -> Features:
    """Apply a linear layer to the features of every unit."""
    return (matrix @ features.reshape(len(features), -1)).reshape(-1, *features.shape[1:])


def _aggregate_neighbours(links: np.ndarray, features: Features) -> Features:
    """Return the weighted sum of the features of each unit's neighbours.

    `links` is (ranges, units, units). The features are split into equal groups, one for each range,
    and each group is summed with the weights of its own range.
    """
    groups = features.reshape(len(links), -1, *features.shape[1:])
    return jnp.einsum("ruv,rhvb->rhub", links, groups).reshape(features.shape)


def _soft_clip(v: Array) -> Array:
    """Clip v smoothly to ±3, so that a rare, huge force does not swamp the other inputs."""
    return v * jax.lax.rsqrt(1 + v**2 / 9)


def _smooth_relu(v: Array) -> Array:
    """Apply a smooth version of ReLU that needs no exponential."""
    return 0.75 * v * (1 + v * jax.lax.rsqrt(1 + v**2))


def _interpolate_map(rows: Array, box: np.ndarray, x: Features) -> Features:
    """Interpolate the learned grid of features multilinearly at each unit's position x.

    The grid spans the bounding box `box`, and `rows` holds the features of each grid point. A
    position outside the box gets the features at the nearest edge.
    """
    points = round(len(rows) ** (1 / len(x)))
    grid_position = jnp.clip((x - box[0]) / (box[1] - box[0]) * (points - 1), 0, points - 1.001)
    cell = jnp.floor(grid_position).astype(jnp.int32)
    total = jnp.zeros((), x.dtype)
    for corner, axis_weights in interpolation.cell_corners(grid_position - cell):
        row = sum((cell[axis] + side) * points**axis for axis, side in enumerate(corner))
        total += math.prod(axis_weights) * jnp.moveaxis(jnp.take(rows, row, 0, mode="clip"), -1, 0)
    return total
