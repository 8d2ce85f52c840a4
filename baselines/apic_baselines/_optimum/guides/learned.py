"""A guide that is learned by back-propagation through the simulator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from apic_baselines._optimum.guides.base import (
    Guide,
    Situation,
    batch_limit,
    girsanov,
    law_of,
    sample,
)
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import Batch, Step, Values, draw_starts, episode_key, simulate
from apic_gym._interface.xla import kernel, normal, on_device, small_dot

_UPDATES = 400
_EVALUATIONS = 1e7  # Of the network on one unit, over all updates: this caps the time.
_RATE = 0.01
_WIDTH = 24
_CROWD = 200  # With more units than this, the network is half as wide, to afford enough updates.
_OUTPUT_GAIN = 0.25  # Adam's first steps then change the control by only a few percent.
_WARM_UP = 10  # Updates over which the rate rises, while Adam has no statistics yet.


class Learned(Guide):
    """A `base` guide, corrected by a small network that all units share.

    A unit is a particle, or in more than three dimensions a coordinate. It sees its position, its
    offset from the units' mean, the force on it, the base's control, the time, and a summary of all
    positions. It answers with a push, and with how much of the base and of the force to apply.

    Attributes:
        centre: a typical position of each unit, (units, dimensions, 1).
        scales: the typical size of positions, of offsets and of controls.
        clock: features of the time, for each step.
    """

    base: Guide
    weights: dict[str, Any]
    centre: np.ndarray
    scales: np.ndarray
    clock: np.ndarray

    def __call__(self, k: Array, seen: Situation) -> Batch:
        w, (length, gap, speed) = self.weights, self.scales
        x, shape = seen.x, (*self.centre.shape[:2], seen.x.shape[-1])
        units, force, base = (a.reshape(shape) for a in (x, seen.drift, self.base(k, seen)))
        position = (units - self.centre) / length
        inputs = position, (units - units.mean(0)) / gap, _soft(force / speed), _soft(base / speed)
        features = jnp.concatenate(inputs, 1).transpose(0, 2, 1)
        clock = jnp.asarray(self.clock)[k]
        summary = small_dot(position.reshape(-1, shape[-1]).T, w["summary"])
        shared = summary / np.sqrt(x[..., 0].size) + small_dot(clock, w["clock"])
        hidden = jnp.tanh(features @ w["first"] + w["unit"] + shared)
        hidden = jnp.tanh(hidden @ w["second"] + small_dot(hidden.mean(0), w["pooled"]) + w["bias"])
        out = (hidden @ w["last"] * _OUTPUT_GAIN).transpose(0, 2, 1)
        more_base, more_force, push = out[:, :1], out[:, 1:2], out[:, 2:]
        own = jnp.sum(w["own"] * clock, -1, keepdims=True) * _OUTPUT_GAIN
        u = (1 + more_base) * base + more_force * force + speed * (push + own)
        return u.reshape(x.shape)


def learn(
    model: Model,
    base: Guide,
    rng: np.random.Generator,
    report: Callable[[str], None],
    heat: float = 1.0,
) -> Learned:
    """Minimise the expected cost, starting from `base`.

    The noise cools from `heat` times the task's. A hot start keeps the guide from settling on one
    of several equally good routes.
    """
    task, guide = model.task, _untrained(model, base, rng)
    affordable = _EVALUATIONS / (task.n_steps * len(guide.centre))
    paths = 2 * int(np.clip(affordable / _UPDATES, 2, min(32, batch_limit(task))) // 2)
    updates = int(np.clip(affordable / paths, 20, _UPDATES))
    device = on_device(guide)
    state = on_device(optax.scale_by_adam().init(guide.weights))
    weights = device.weights
    for i in range(updates):
        rate = np.float32(_RATE * min((i + 1) / _WARM_UP, np.cos(np.pi / 2 * i / updates) ** 2))
        diffusion = task.diffusion * heat ** max(1 - 2 * i / updates, 0)
        heated = on_device(task.replace(diffusion=diffusion)) if heat > 1 else model.device_task
        weights, state = _update(heated, device, weights, state, rate, new_key(rng), paths)
        if i % 10 == 0:
            jax.block_until_ready(weights)
            report(f"learning a guide, {100 * i // updates}%")
    return _with(guide, jax.tree.map(np.asarray, weights))


def _untrained(model: Model, base: Guide, rng: np.random.Generator) -> Learned:
    task = model.task
    units, dimension = task.shape if task.shape[1] <= 3 else (model.size, 1)
    x, u, costs = sample(model, base, model.starts(rng, min(32, batch_limit(task))), rng)
    better_half = np.argsort(costs)[: len(costs) // 2 + 1]
    x, u = (np.nan_to_num(a[better_half]).astype(float) for a in (x, u))
    x = x.reshape(-1, units, dimension)
    centre = x.mean(0)
    length = _size(x - centre) or 1.0
    gap = _size(x - x.mean(1, keepdims=True)) or length
    speed = max(_size(u), length / task.horizon)

    t = np.arange(task.n_steps) / task.n_steps
    # The high powers resolve the start and the end, where the control changes the fastest.
    clock = np.stack([t**0, 2 * t - 1, np.cos(2 * np.pi * t), 2 * t**8, 2 * (1 - t) ** 8], 1)
    width = _WIDTH if units <= _CROWD else _WIDTH // 2

    def normal(*shape: int, scale: float = 1.0) -> np.ndarray:
        return scale * rng.standard_normal(shape) / np.sqrt(shape[0])

    weights = {
        "first": normal(4 * dimension, width),
        "clock": normal(clock.shape[1], width, scale=0.7),
        "unit": np.zeros((units, 1, width)),
        "summary": np.zeros((model.size, width)),
        "second": normal(width, width),
        "pooled": np.zeros((width, width)),
        "bias": np.zeros(width),
        "last": np.zeros((width, dimension + 2)),
        "own": np.zeros((units, dimension, clock.shape[1])),
    }
    return Learned(base, weights, centre[..., None], np.array([length, gap, speed]), clock)


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _soft(v: Array) -> Array:
    """Keeps a rare, huge force from swamping the other inputs."""
    return v * jax.lax.rsqrt(1 + v**2 / 9)


def _with(guide: Learned, weights: dict[str, Any]) -> Learned:
    return eqx.tree_at(lambda guide: guide.weights, guide, weights)


@kernel("paths")
def _update(
    task: Task, guide: Learned, weights: Any, state: Any, rate: Array, words: Array, paths: int
) -> tuple[Any, Any]:
    start_key, noise_key = jax.random.split(episode_key(words))
    starts = jnp.tile(draw_starts(task, start_key, paths // 2), 2)
    noise = normal(noise_key, (task.n_steps, *starts.shape), antithetic=True)
    frozen = law_of(task, _with(guide, weights))

    def charge(step: Step) -> Values:
        # This has mean zero. Through x alone, it cancels the gradient's noise at the optimum.
        return step.costs.cost + girsanov(task, frozen(step.k, step.x, step.drift), step.noise)

    def loss(weights: Any) -> Array:
        law = law_of(task, _with(guide, weights))
        return simulate(task, law, starts, noise, charge=charge, checkpoint=True).cost.mean()

    # A gradient of unit length suits costs of any size, and tames the rare one that explodes.
    gradient = jax.grad(loss)(weights)
    largest = jnp.max(jnp.stack([jnp.abs(g).max() for g in jax.tree.leaves(gradient)]))
    norm = largest * optax.tree.norm(jax.tree.map(lambda g: g / largest, gradient))
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(norm), g / norm, 0), gradient)
    direction, state = optax.scale_by_adam().update(gradient, state)
    return jax.tree.map(lambda w, d: (w - rate * d).astype(w.dtype), weights, direction), state
