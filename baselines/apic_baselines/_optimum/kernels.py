"""The compiled calls behind `Model`. Each takes a time for each member of its batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Values,
    curvatures,
    displacement,
    draw_starts,
    episode_key,
    gradients,
    kick_for,
    move_of,
    space_of,
    step_costs,
    stops,
    time_of,
    values,
)
from apic_gym._interface.xla import kernel

STARTS = 256  # Drawn at once.


def _in_the_box(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that wraps its positions first."""

    @functools.wraps(function)
    def wrapping(task: Task, t: Values, x: Batch, *others: Batch) -> Any:
        return function(task, t, space_of(task).wrapped(x), *others)

    return kernel()(wrapping)


def _velocity(task: Task, t: Values, x: Batch, control: Any = 0.0) -> Batch:
    return displacement(task, t, x, control * task.dt) / task.dt


def _pulled(pull_back: Callable[[Batch], tuple[Batch]], v: Batch) -> Batch:
    """`pull_back(v)`, with v scaled to order 1 on the way. In SI units it could else underflow."""
    size = jnp.abs(v).max((0, 1))
    size = jnp.where(size > 0, size, 1)
    return size * pull_back(v / size)[0]


@kernel()
def starts(task: Task, key: Array) -> Array:
    """Flat, (STARTS, N·d)."""
    return draw_starts(task, episode_key(key), STARTS).reshape(-1, STARTS).T


@_in_the_box
def fields(task: Task, t: Values, x: Batch) -> tuple[Batch, Values, Values]:
    """The velocity without a kick, q and Ψ."""
    return _velocity(task, t, x), values(task.running_cost, x, t), values(task.terminal_cost, x)


def extremes_of(drift: Any, running: Any) -> tuple[Any, Any, Any]:
    """The fields of `Extremes` at one step, from the drift (N·d, B) and q, in NumPy or in JAX."""
    xp = running.__array_namespace__()
    sound = xp.isfinite(drift).all(0) & xp.isfinite(running)
    running = xp.where(sound, running, xp.inf)
    return running.min(), running.max(), xp.where(sound, abs(drift), 0).max(1)


@kernel()
def extremes(task: Task, x: Batch) -> tuple[Array, Array, Array]:
    """`extremes_of` each step."""
    x = space_of(task).wrapped(x)

    def at_step(k: Array) -> tuple[Array, Array, Array]:
        t = time_of(task, k)
        drift = _velocity(task, t, x).reshape(-1, x.shape[-1])
        return extremes_of(drift, values(task.running_cost, x, t))

    return jax.lax.map(at_step, jnp.arange(task.n_steps))


@_in_the_box
def stopped(task: Task, t: Values, x: Batch) -> tuple[Values]:
    """Whether the stop holds."""
    return (stops(task, x),)


@_in_the_box
def move(task: Task, t: Values, x: Batch, kick: Batch) -> tuple[Batch]:
    """The move that a kick asks for."""
    return (move_of(task, x, kick),)


@_in_the_box
def kick_change(task: Task, t: Values, x: Batch, v: Batch, control: Batch) -> tuple[Batch]:
    """How the step changes as its kick does along v."""
    return jax.jvp(lambda u: _velocity(task, t, x, u), (control,), (v,))[1:]


@_in_the_box
def stage(task: Task, t: Values, x: Batch, velocity: Batch) -> tuple[Values, Batch, Batch, Batch]:
    """The fields of `Stage`."""
    u, pull_back = jax.vjp(lambda x: kick_for(task, x, velocity - _velocity(task, t, x)), x)
    slope = task.control_weight * _pulled(pull_back, u) + gradients(task.running_cost, x, t)
    costate = -task.control_weight * kick_for(task, x, u)
    return step_costs(task, t, x, u).cost, task.dt * slope, u, costate


@_in_the_box
def terminal(task: Task, t: Values, x: Batch) -> tuple[Values, Batch]:
    """Ψ and ∇Ψ."""
    return values(task.terminal_cost, x), gradients(task.terminal_cost, x)


@_in_the_box
def terminal_curvature(task: Task, t: Values, x: Batch, v: Batch) -> tuple[Batch]:
    """∇²Ψ·v."""
    return (curvatures(task.terminal_cost, x, v),)


@_in_the_box
def stiffness(task: Task, t: Values, x: Batch, v: Batch) -> tuple[Batch]:
    """√μ·∇²V·√μ·v/η, on all coordinates."""
    everywhere = task.replace(driven=None)
    bend = curvatures(task.potential, x, move_of(everywhere, x, v), t)
    return (move_of(everywhere, x, bend) / task.friction,)


@_in_the_box
def stage_changes(
    task: Task, t: Values, x: Batch, v: Batch, control: Batch, costate: Batch
) -> tuple[Batch, Batch]:
    """How the velocity and the slope of q + costate·velocity change along v."""

    def slopes(x: Batch) -> tuple[Batch, Batch]:
        velocity, pull_back = jax.vjp(lambda x: _velocity(task, t, x, control), x)
        return velocity, gradients(task.running_cost, x, t) + _pulled(pull_back, costate)

    return jax.jvp(slopes, (x,), (v,))[1]
