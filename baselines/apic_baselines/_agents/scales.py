"""A task's characteristic scales, which let one set of hyperparameters work in any units."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import (
    checks,
    draw_starts,
    dynamics,
    fields,
    kernel,
    observations,
    on_device,
    periodic,
    simulate,
)

_PROBE_PATHS = 32


class Scales(NamedTuple):
    """The characteristic scales of a task, which normalise a network's inputs and outputs.

    Attributes:
        goals: the position that the terminal cost Ψ pulls each particle towards, of shape (N, d)
            for N particles in d dimensions.
        length: the typical distance of a coordinate from the centre of the goals.
        urgency: the dimensionless stiffness a·T/γ of the terminal cost, where a is its curvature, T
            the horizon and γ the weight of the control cost.
        action: a typical control, as a fraction of `max_control`.
        periods: the period of each axis, or 0 if it is not periodic. None if no axis is periodic.
        driven: the flat indices of the coordinates that the control acts on. None if it acts on
            all.
    """

    goals: Any
    length: Any
    urgency: Any
    action: Any
    periods: Any = None
    driven: Any = None


def measure_scales(task: Task) -> Scales:
    """Estimate a task's typical lengths and controls from a few uncontrolled paths.

    The seed is fixed, so the result depends on the task alone. Raises an error if the paths
    diverge.
    """
    goals, length, urgency, control = jax.device_get(_probe(on_device(task)))
    if not np.isfinite([*goals.flat, length, urgency, control]).all():
        raise checks.divergence_error(task.dt, "without any control")
    model = Model(task)
    # A control u moves a particle of mobility μ at the speed √μ·u, hence the square root.
    # The cap of 0.5 leaves room for larger controls. If no control is needed, any scale will do.
    action = min(control / (model.mobility**0.5 * task.max_control), 0.5) or 0.1
    periods = None if model.periods is None else np.float32(model.periods[: task.shape[1]])
    driven = None if model.driven.all() else np.flatnonzero(model.driven)
    return Scales(
        goals, np.float32(length or 1), np.float32(urgency), np.float32(action), periods, driven
    )


def terminal_share(scales: Scales, progress: Any) -> Any:
    """Return the ratio of the optimal cost-to-go to the terminal cost at the current positions.

    The ratio is γ/(γ + a·τ), which is exact for a quadratic terminal cost of curvature a, without a
    potential or noise. γ is the weight of the control cost, and τ the time left once the fraction
    `progress` of the episode has passed.
    """
    return 1 / (1 + scales.urgency * (1 - progress))


def features(scales: Scales, obs: Any) -> Any:
    """Return the network's inputs (batch, particles, features) for NumPy or JAX observations.

    Each particle's features are its position, its offset from the centre of mass, its offset from
    its goal, the mean of all offsets from the goals, and two encodings of the time. Offsets from
    the goals are magnified as the end nears. On a periodic axis, a sine and a cosine replace the
    position.

    `asinh` compresses large offsets from the goals, so that they do not saturate the network.
    """
    xp = obs.__array_namespace__()
    x = observations.positions(obs, scales.goals.shape)
    position = (x - scales.goals.mean(0)) / scales.length
    progress = xp.broadcast_to(observations.progress(obs)[:, None, None], (*position.shape[:2], 1))
    share = terminal_share(scales, progress)
    goal_offset = (
        periodic.minimum_image(x - scales.goals, scales.periods)
        / scales.length
        * share
        * (1 + scales.urgency)
    )
    mean_goal_offset = xp.broadcast_to(
        xp.asinh(goal_offset.mean(1, keepdims=True)), goal_offset.shape
    )
    offset = position - position.mean(1, keepdims=True)
    if scales.periods is not None:
        # A mean position is ambiguous on a periodic axis, so measure from the first particle.
        from_first = periodic.minimum_image(x - x[:, :1], scales.periods) / scales.length
        offset = from_first - from_first.mean(1, keepdims=True)
        is_periodic = scales.periods > 0
        angle = math.tau * x / xp.where(is_periodic, scales.periods, 1)
        position = xp.concat(
            [xp.where(is_periodic, xp.sin(angle), position), is_periodic * xp.cos(angle)], axis=-1
        )
    columns = (
        position,
        2 * offset,
        xp.asinh(goal_offset),
        mean_goal_offset,
        2 * progress - 1,
        2 * share - 1,
    )
    return xp.concat(columns, axis=-1)


def count_features(scales: Scales) -> int:
    """Return the number of features per particle, which is the last axis of `features`."""
    return (4 if scales.periods is None else 5) * scales.goals.shape[1] + 2


def on_driven(scales: Scales, outputs: Any) -> Any:
    """Select the controlled coordinates from a network's outputs (batch, all coordinates)."""
    return outputs if scales.driven is None else outputs[:, scales.driven]


@kernel()
def _probe(task: Task) -> tuple[Array, Array, Array, Array]:
    """Simulate uncontrolled paths, and return the goals, length, urgency and a typical control.

    The goals are where the terminal cost Ψ pulls the particles, the length is their typical
    distance from there, and the urgency is Ψ's dimensionless stiffness (see `Scales`). The control
    is in the task's own units.
    """
    start_key, noise_key = jax.random.split(jax.random.key(0))
    start = draw_starts(task, start_key, _PROBE_PATHS)

    keys = jax.random.split(noise_key, task.n_steps)
    paths = simulate(
        task,
        lambda k, x, drift: jnp.zeros_like(x),
        start,
        lambda k: jax.random.normal(keys[k], start.shape, start.dtype),
        record=lambda step: jnp.mean(step.drift**2),
    )
    x = jnp.concatenate([start, paths.end], -1)  # The last axis runs over the sampled points.
    squared_drifts = paths.records

    def terminal_gradient(x: Array) -> Array:
        return jnp.nan_to_num(fields.gradients(task.terminal_cost, x), posinf=0, neginf=0)

    gradient = terminal_gradient(x)
    hessian_product = jnp.nan_to_num(
        jax.jvp(terminal_gradient, (x,), (gradient,))[1], posinf=0, neginf=0
    )
    # The curvature of Ψ along its gradient g is |H·g|/|g|, where H is the Hessian.
    curvature = jnp.sqrt(jnp.sum(hessian_product**2) / jnp.maximum(jnp.sum(gradient**2), 1e-30))
    # This constant control would be optimal without a potential, if Ψ were quadratic.
    lq_control = -gradient / (task.control_weight + curvature * task.horizon)
    goals = jnp.mean(x + lq_control * task.horizon, -1)
    variance = jnp.mean((x - goals.mean(0)[:, None]) ** 2)
    length = jnp.sqrt(variance + jnp.mean(lq_control**2) * task.horizon**2)
    # The control has to reach the goals, and to counter the drift and the noise.
    control = jnp.sqrt(
        jnp.mean(lq_control**2) + squared_drifts.mean() + task.diffusion / task.horizon
    )
    # The control must also be able to hold the particles at their goals against the drift.
    holding_control = jnp.sqrt(jnp.mean(dynamics.drift(task, task.horizon, goals[..., None]) ** 2))
    control = jnp.maximum(control, jnp.nan_to_num(holding_control, posinf=0))
    return goals, length / 2, curvature * task.horizon / task.control_weight, control
