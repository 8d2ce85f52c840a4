"""A task's natural units, so that one set of settings serves tasks of any scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym import Task, _dynamics
from apic_gym._compile import kernel, on_device
from apic_gym._errors import diverged
from apic_gym._parts.base import gradients

_PROBE_PATHS = 32


class Scales(NamedTuple):
    """The statistics that normalise what a network sees and does.

    Attributes:
        centre: where Ψ draws the particles, of shape (d,).
        length: how far from there a coordinate typically lies.
        urgency: a·T/γ, where a is the curvature of Ψ.
        action: a typical control, as a fraction of `max_control`.
    """

    centre: Any
    length: Any
    urgency: Any
    action: Any


def measure_scales(task: Task) -> Scales:
    """Estimate the scales from a few uncontrolled paths. They depend on the task alone."""
    centre, length, urgency, control = jax.device_get(_probe(on_device(task)))
    if not np.isfinite([*centre, length, urgency, control]).all():
        raise diverged(task.dt, "without any control")
    action = min(control / task.max_control, 0.5) or 0.1
    return Scales(centre, np.float32(length or 1), np.float32(urgency), np.float32(action))


def imminence(scales: Scales, progress: Any) -> Any:
    """γ/(γ + a·τ) with τ the time left: the share of Ψ that free particles could not avoid."""
    return 1 / (1 + scales.urgency * (1 - progress))


def features(scales: Scales, obs: Any) -> Any:
    """What a network sees of each particle, (B, N, 3·d + 2), from NumPy or JAX observations.

    That is its position, its offset from the centre of mass, its position magnified as the end
    nears, and two clocks.
    """
    xp = obs.__array_namespace__()
    z = (obs[:, :-1].reshape(len(obs), -1, len(scales.centre)) - scales.centre) / scales.length
    progress = xp.broadcast_to(obs[:, -1, None, None], (*z.shape[:2], 1))
    share = imminence(scales, progress)
    magnified = xp.asinh(z * share * (1 + scales.urgency))
    offset = z - z.mean(1, keepdims=True)
    return xp.concat([z, 2 * offset, magnified, 2 * progress - 1, 2 * share - 1], axis=-1)


def count_features(dimensions: int) -> int:
    """The length of the last axis of `features`."""
    return 3 * dimensions + 2


@kernel()
def _probe(task: Task) -> tuple[Array, Array, Array, Array]:
    start_key, noise_key = jax.random.split(jax.random.key(0))
    draw = jax.vmap(lambda key: _dynamics.draw_start(task, key), out_axes=-1)
    start = draw(jax.random.split(start_key, _PROBE_PATHS)).astype(jnp.float32)

    def advance(x: Array, key: Array) -> tuple[Array, Array]:
        noise = jax.random.normal(key, x.shape, x.dtype)
        return _dynamics.euler_maruyama(task, x, 0.0, noise), jnp.mean(
            _dynamics.drift(task, x) ** 2
        )

    end, forces = jax.lax.scan(advance, start, jax.random.split(noise_key, task.n_steps))
    x = jnp.concatenate([start, end], -1)

    def slope(x: Array) -> Array:
        return jnp.nan_to_num(gradients(task.terminal_cost, x), posinf=0, neginf=0)

    pull = slope(x)
    bend = jnp.nan_to_num(jax.jvp(slope, (x,), (pull,))[1], posinf=0, neginf=0)
    curvature = jnp.sqrt(jnp.sum(bend**2) / jnp.maximum(jnp.sum(pull**2), 1e-30))
    steering = -pull / (task.control_weight + curvature * task.horizon)
    centre = jnp.mean(x + steering * task.horizon, (0, 2))
    length = jnp.sqrt(
        jnp.mean((x - centre[:, None]) ** 2) + jnp.mean(steering**2) * task.horizon**2
    )
    control = jnp.sqrt(jnp.mean(steering**2) + forces.mean() + task.diffusion / task.horizon)
    return centre, length / 2, curvature * task.horizon / task.control_weight, control
