"""The learned guide: a simple one, corrected by a small network that all units share."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._optimum.guides.base import Guide, Situation
from apic_baselines._optimum.guides.regulator import Regulator, descent
from apic_baselines._optimum.learning.settings import NetworkSettings
from apic_baselines._optimum.learning.structure import Structure
from apic_baselines._optimum.model import nearest
from apic_gym._interface import Batch, Steering

Features = Float[Array, "features units B"]

_OUTPUT_GAIN = 0.25  # The first steps of training then change the control by only a few percent.
_MAP_CHANNELS = 4
_MAP_GAIN = 6.0  # Few paths meet each point of the map, so it learns this much faster.
_WAVE = 2**0.5  # The height of a sine whose mean square is 1.
_DIRECTIONS = 4
_FARTHEST = 3  # Directions count up to this many times ±3 typical controls, so nothing runs away.


class Blend(NamedTuple):
    """A simple guide, as a sum of the regulator and of the descent on Ψ with these factors."""

    regulator: float = 0.0
    descent: float = 0.0


class Learned(Guide):
    """A simple guide, and the network that corrects it and narrows the noise.

    A unit sees the time, its position, a learned map of the landscape there, its neighbours and a
    summary of all units. It also sees four directions: the regulator's control, the way down Ψ, the
    force, and its offset from the units' mean. It answers with a push, with how far to follow each
    direction, and with the width of its noise.
    """

    regulator: Regulator
    blend: np.ndarray
    structure: Structure
    noise_gain: float
    weights: dict[str, Any]

    def __call__(self, k: Array, seen: Situation) -> Batch:
        return self.steering(k, seen).control

    def steering(self, k: Array, seen: Situation) -> Steering:
        x = self._by_unit(seen.x)
        directions = self._directions(k, seen)
        outputs = self._network(k, x, directions)
        push, log_widths, amounts = jnp.split(outputs, [len(x), 2 * len(x)])
        simple = directions[0] + self.blend[1] * directions[1]
        followed = jnp.sum(amounts[:, None] * _FARTHEST * _soft(directions / _FARTHEST), 0)
        u = self.structure.speed * (simple + push + followed)
        return Steering(
            _as_batch(u, seen.x), _as_batch(_soft(self.noise_gain * log_widths), seen.x)
        )

    def _by_unit(self, batch: Batch) -> Features:
        return batch.reshape(len(self.structure.kinds), -1, batch.shape[-1]).swapaxes(0, 1)

    def _directions(self, k: Array, seen: Situation) -> Array:
        gap, speed, x = self.structure.gap, self.structure.speed, self._by_unit(seen.x)
        # The regulator heads for one of Ψ's minima. Only a guide built on it may see it.
        velocities = (
            self.blend[0] * self.regulator(k, seen),
            descent(self.regulator)(k, seen),
            seen.drift,
        )
        if self.structure.periods is not None:
            x = nearest(x - x[:, :1], self.structure.periods)
        offset = (x - x.mean(1, keepdims=True)) / gap
        return jnp.stack([*(self._by_unit(v) / speed for v in velocities), offset])

    def _network(self, k: Array, x: Features, directions: Array) -> Features:
        w, structure = self.weights, self.structure
        kinds, links, box = structure.kinds, structure.links, structure.box
        now, position = jnp.asarray(structure.clock)[k], (x - box.mean(0)) / structure.length
        if structure.periods is not None:
            wraps = structure.periods > 0
            angle = math.tau * x / jnp.where(wraps, structure.periods, 1)
            waves = (
                jnp.where(wraps, _WAVE * jnp.sin(angle), position),
                wraps * _WAVE * jnp.cos(angle),
            )
            position = jnp.concatenate(waves)
        inputs = [position, *_soft(directions)]
        if "map" in w:
            inputs.append(_MAP_GAIN * _read_map(w["map"], box, x))
        by_kind = jnp.einsum("uc,aub->cab", kinds / kinds.sum(0), position)
        summary = by_kind.reshape(-1, x.shape[-1]) / math.sqrt(kinds.shape[1])

        def shared(matrix: Array, features: Array) -> Features:
            """What is the same for all units: the time, and these features."""
            times = jnp.broadcast_to(now[:, None], (len(now), x.shape[-1]))
            return (matrix @ jnp.concatenate([times, features]))[:, None]

        own = _dense(w["first"], jnp.concatenate(inputs)) + (w["kind"] @ kinds.T)[..., None]
        hidden = jnp.tanh(own + shared(w["summary"], summary))
        for layer in range(sum(name.startswith("own") for name in w)):
            mixed = _dense(w[f"own {layer}"], hidden) + shared(w[f"mean {layer}"], hidden.mean(1))
            if links is not None:
                mixed += _dense(w[f"linked {layer}"], _heard(links, hidden))
            hidden += _ramp(mixed)
        return _OUTPUT_GAIN * _dense(w["last"], hidden) + (w["timed"] @ now)[:, None, None]


def untrained(
    regulator: Regulator,
    blend: Blend,
    structure: Structure,
    rng: np.random.Generator,
    settings: NetworkSettings,
) -> Learned:
    """A network that leaves the simple guide as it is."""
    dimension, kinds, times = (
        structure.box.shape[1],
        structure.kinds.shape[1],
        structure.clock.shape[1],
    )
    outputs, has_map = 2 * dimension + _DIRECTIONS, dimension <= len(settings.map_points)
    places = dimension if structure.periods is None else 2 * dimension  # With a sine and a cosine.

    def normal(inputs: int, scale: float) -> np.ndarray:
        return scale * rng.standard_normal((settings.width, inputs)) / np.sqrt(inputs)

    weights = {
        "first": normal(places + _DIRECTIONS * dimension + has_map * _MAP_CHANNELS, 1.0),
        "kind": np.zeros((settings.width, kinds)),
        "summary": np.hstack([normal(times, 0.7), np.zeros((settings.width, kinds * places))]),
        "last": np.zeros((outputs, settings.width)),
        "timed": np.zeros((outputs, times)),
    }
    for layer in range(settings.depth):
        weights[f"own {layer}"] = normal(settings.width, 0.7)
        weights[f"mean {layer}"] = normal(times + settings.width, 0.4)
        if structure.links is not None:
            weights[f"linked {layer}"] = normal(settings.width, 0.3)
    if has_map:
        weights["map"] = np.zeros((settings.map_points[dimension - 1] ** dimension, _MAP_CHANNELS))
    return Learned(regulator, np.array(blend), structure, settings.noise_gain, weights)


def _as_batch(features: Features, like: Batch) -> Batch:
    return features.swapaxes(0, 1).reshape(like.shape).astype(like.dtype)


def _dense(matrix: Array, features: Features) -> Features:
    return (matrix @ features.reshape(len(features), -1)).reshape(-1, *features.shape[1:])


def _heard(links: np.ndarray, features: Features) -> Features:
    """The neighbours' features. Each range of links carries an equal share of them."""
    shares = features.reshape(len(links), -1, *features.shape[1:])
    return jnp.einsum("ruv,rhvb->rhub", links, shares).reshape(features.shape)


def _soft(v: Array) -> Array:
    """v, but within ±3: a rare, huge force must not swamp the other inputs."""
    return v * jax.lax.rsqrt(1 + v**2 / 9)


def _ramp(v: Array) -> Array:
    """A smooth rectifier that takes no exponential."""
    return 0.75 * v * (1 + v * jax.lax.rsqrt(1 + v**2))


def _read_map(rows: Array, box: np.ndarray, x: Features) -> Features:
    """Interpolate linearly between the points of a lattice in `box`, which has a row for each."""
    points = round(len(rows) ** (1 / len(x)))
    place = jnp.clip((x - box[0]) / (box[1] - box[0]) * (points - 1), 0, points - 1.001)
    cell = jnp.floor(place).astype(jnp.int32)
    total = jnp.zeros((), x.dtype)
    for corner in itertools.product((0, 1), repeat=len(x)):
        row = sum((cell[axis] + side) * points**axis for axis, side in enumerate(corner))
        shares = (t if side else 1 - t for t, side in zip(place - cell, corner, strict=True))
        total += math.prod(shares) * jnp.moveaxis(jnp.take(rows, row, 0, mode="clip"), -1, 0)
    return total
