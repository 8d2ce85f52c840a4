"""A task's natural units, so that one set of settings serves tasks of any scale."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model, nearest
from apic_gym import Task
from apic_gym._interface import draw_starts, drift, gradients, simulate, uncontrolled
from apic_gym._interface.support import diverged
from apic_gym._interface.xla import kernel, on_device

_PROBE_PATHS = 32


class Scales(NamedTuple):
    """The statistics that normalise what a network sees and does.

    Attributes:
        goals: where Ψ draws each particle, of shape (N, d).
        length: how far from their centre a coordinate typically lies.
        urgency: a·T/γ, where a is the curvature of Ψ.
        action: a typical control, as a fraction of `max_control`.
        periods: of each axis, with 0 where it has none. None if none has.
        driven: the indices of the driven coordinates. None if all are.
    """

    goals: Any
    length: Any
    urgency: Any
    action: Any
    periods: Any = None
    driven: Any = None


def measure_scales(task: Task) -> Scales:
    """Estimate the scales from a few uncontrolled paths. They depend on the task alone."""
    goals, length, urgency, control = jax.device_get(_probe(on_device(task)))
    if not np.isfinite([*goals.flat, length, urgency, control]).all():
        raise diverged(task.dt, "without any control")
    # Half the range is left for larger controls. Where nothing is needed, any scale will do.
    model = Model(task)
    action = min(control / (model.mobility**0.5 * task.max_control), 0.5) or 0.1
    periods = None if model.periods is None else np.float32(model.periods[: task.shape[1]])
    driven = None if model.driven.all() else np.flatnonzero(model.driven)
    return Scales(
        goals, np.float32(length or 1), np.float32(urgency), np.float32(action), periods, driven
    )


def terminal_share(scales: Scales, progress: Any) -> Any:
    """γ/(γ + a·τ) with τ the time left: the share of Ψ that free particles could not avoid."""
    return 1 / (1 + scales.urgency * (1 - progress))


def features(scales: Scales, obs: Any) -> Any:
    """What a network sees of each particle, (B, N, features), from NumPy or JAX observations.

    That is its position, its offset from the centre of mass, its own and the mean offset from the
    goals, both magnified as the end nears, and two clocks. In a periodic box, a sine and a cosine
    stand for the position.
    """
    xp = obs.__array_namespace__()
    x = obs[:, :-1].reshape(len(obs), *scales.goals.shape)
    z = (x - scales.goals.mean(0)) / scales.length
    progress = xp.broadcast_to(obs[:, -1, None, None], (*z.shape[:2], 1))
    share = terminal_share(scales, progress)
    miss = nearest(x - scales.goals, scales.periods) / scales.length * share * (1 + scales.urgency)
    mean_miss = xp.broadcast_to(xp.asinh(miss.mean(1, keepdims=True)), miss.shape)
    offset = z - z.mean(1, keepdims=True)
    if scales.periods is not None:
        apart = nearest(x - x[:, :1], scales.periods) / scales.length
        offset, wraps = apart - apart.mean(1, keepdims=True), scales.periods > 0
        angle = math.tau * x / xp.where(wraps, scales.periods, 1)
        z = xp.concat([xp.where(wraps, xp.sin(angle), z), wraps * xp.cos(angle)], axis=-1)
    seen = z, 2 * offset, xp.asinh(miss), mean_miss, 2 * progress - 1, 2 * share - 1
    return xp.concat(seen, axis=-1)


def count_features(scales: Scales) -> int:
    """The length of the last axis of `features`."""
    return (4 if scales.periods is None else 5) * scales.goals.shape[1] + 2


def on_driven(scales: Scales, outputs: Any) -> Any:
    """From a network's outputs (B, N·d) to actions."""
    return outputs if scales.driven is None else outputs[:, scales.driven]


@kernel()
def _probe(task: Task) -> tuple[Array, Array, Array, Array]:
    start_key, noise_key = jax.random.split(jax.random.key(0))
    start = draw_starts(task, start_key, _PROBE_PATHS)

    keys = jax.random.split(noise_key, task.n_steps)
    free = simulate(
        task,
        uncontrolled,
        start,
        lambda k: jax.random.normal(keys[k], start.shape, start.dtype),
        record=lambda step: jnp.mean(step.drift**2),
    )
    x, squared_drifts = jnp.concatenate([start, free.end], -1), free.records

    def slope(x: Array) -> Array:
        return jnp.nan_to_num(gradients(task.terminal_cost, x), posinf=0, neginf=0)

    pull = slope(x)
    bend = jnp.nan_to_num(jax.jvp(slope, (x,), (pull,))[1], posinf=0, neginf=0)
    curvature = jnp.sqrt(jnp.sum(bend**2) / jnp.maximum(jnp.sum(pull**2), 1e-30))
    steering = -pull / (task.control_weight + curvature * task.horizon)
    goals = jnp.mean(x + steering * task.horizon, -1)
    spread = jnp.mean((x - goals.mean(0)[:, None]) ** 2)
    length = jnp.sqrt(spread + jnp.mean(steering**2) * task.horizon**2)
    control = jnp.sqrt(
        jnp.mean(steering**2) + squared_drifts.mean() + task.diffusion / task.horizon
    )
    holding = jnp.sqrt(jnp.mean(drift(task, task.horizon, goals[..., None]) ** 2))
    control = jnp.maximum(control, jnp.nan_to_num(holding, posinf=0))
    return goals, length / 2, curvature * task.horizon / task.control_weight, control
