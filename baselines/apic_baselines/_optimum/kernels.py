"""The compiled functions behind the methods of `Model`.

Positions and vectors are batches (N, d, B): N particles in d dimensions, for B configurations. t
holds a time for each configuration. A kick is the input of control and noise in one step.
Functions that `Model` maps over chunks all take (task, t, x, ...) and return a tuple, even if they
ignore t or have a single result.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym import Task
from apic_gym._interface import (
    Batch,
    TaskInfo,
    Values,
    draw_starts,
    dynamics,
    episode_key,
    fields,
    kernel,
)

STARTS = 256  # The number of starts that one call of `starts` draws.


def _kernel_with_wrapping(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`, with its positions x first wrapped into the task's periodic box."""

    @functools.wraps(function)
    def wrapping(task: Task, t: Values, x: Batch, *others: Batch) -> Any:
        return function(task, t, TaskInfo(task).space.wrapped(x), *others)

    return kernel()(wrapping)


def _velocity(task: Task, t: Values, x: Batch, control: Any = 0.0) -> Batch:
    """Return the displacement of a noise-free step under `control`, divided by dt."""
    return dynamics.displacement(task, t, x, control * task.dt) / task.dt


def _scaled_pull_back(pull_back: Callable[[Batch], tuple[Batch]], v: Batch) -> Batch:
    """Return the vector-Jacobian product `pull_back(v)`, computed with v scaled to order 1.

    Without the scaling, the product could underflow for a task in SI units.
    """
    size = jnp.abs(v).max((0, 1))
    size = jnp.where(size > 0, size, 1)
    return size * pull_back(v / size)[0]


@kernel()
def starts(task: Task, key: Array) -> Array:
    """Draw flat starts, (STARTS, N·d), from the task's start distribution."""
    return draw_starts(task, episode_key(key), STARTS).reshape(-1, STARTS).T


@_kernel_with_wrapping
def drift_and_costs(task: Task, t: Values, x: Batch) -> tuple[Batch, Values, Values]:
    """Return the velocity without control or noise, the running cost and the terminal cost."""
    return (
        _velocity(task, t, x),
        fields.values(task.running_cost, x, t),
        dynamics.terminal_cost(task, x),
    )


def extremes_of(drift: Any, running: Any) -> tuple[Any, Any, Any]:
    """Return the lowest and highest running cost, and each coordinate's largest absolute drift.

    `drift` is (N·d, B) and `running` is (B,), in NumPy or JAX. A configuration at which either is
    not finite counts as having an infinite cost and no drift.
    """
    xp = running.__array_namespace__()
    is_finite = xp.isfinite(drift).all(0) & xp.isfinite(running)
    running = xp.where(is_finite, running, xp.inf)
    return running.min(), running.max(), xp.where(is_finite, abs(drift), 0).max(1)


@kernel()
def extremes(task: Task, x: Batch) -> tuple[Array, Array, Array]:
    """Return the extremes of the running cost and the drift over the batch x, at every step.

    The three results are those of `extremes_of`, each with an extra first axis for the step.
    """
    x = TaskInfo(task).space.wrapped(x)

    def at_step(k: Array) -> tuple[Array, Array, Array]:
        t = dynamics.time_of(task, k)
        drift = _velocity(task, t, x).reshape(-1, x.shape[-1])
        return extremes_of(drift, fields.values(task.running_cost, x, t))

    return jax.lax.map(at_step, jnp.arange(task.n_steps))


@_kernel_with_wrapping
def stopped(task: Task, t: Values, x: Batch) -> tuple[Values]:
    """Return whether each configuration lies in the task's stopping region."""
    return (dynamics.in_stop_region(task, x),)


@_kernel_with_wrapping
def move(task: Task, t: Values, x: Batch, kick: Batch) -> tuple[Batch]:
    """Return the displacement √μ·kick, before any constraint of the task's space is applied."""
    return (dynamics.kick_to_displacement(task, x, kick),)


@_kernel_with_wrapping
def kick_change(task: Task, t: Values, x: Batch, v: Batch, control: Batch) -> tuple[Batch]:
    """Return the derivative of the step's end point with respect to the kick, along v.

    The derivative is taken at the kick that `control` gives.
    """
    return jax.jvp(lambda u: _velocity(task, t, x, u), (control,), (v,))[1:]


@_kernel_with_wrapping
def inverse_step(
    task: Task, t: Values, x: Batch, velocity: Batch
) -> tuple[Values, Batch, Batch, Batch]:
    """Find the control that gives a noise-free step from x the prescribed `velocity`.

    Returns the fields of `InverseStep`: the step's cost, its gradient with respect to x at a fixed
    velocity, the control, and the costate (minus the cost's gradient with respect to the end
    point).
    """
    u, pull_back = jax.vjp(
        lambda x: dynamics.displacement_to_kick(task, x, velocity - _velocity(task, t, x)), x
    )
    slope = task.control_weight * _scaled_pull_back(pull_back, u) + fields.gradients(
        task.running_cost, x, t
    )
    costate = -task.control_weight * dynamics.displacement_to_kick(task, x, u)
    return dynamics.step_costs(task, t, x, u).cost, task.dt * slope, u, costate


@_kernel_with_wrapping
def terminal(task: Task, t: Values, x: Batch) -> tuple[Values, Batch]:
    """Return the terminal cost Ψ and its gradient."""
    return fields.values(task.terminal_cost, x), fields.gradients(task.terminal_cost, x)


@_kernel_with_wrapping
def terminal_curvature(task: Task, t: Values, x: Batch, v: Batch) -> tuple[Batch]:
    """Return the Hessian-vector product ∇²Ψ·v of the terminal cost."""
    return (fields.hessian_products(task.terminal_cost, x, v),)


@_kernel_with_wrapping
def stiffness(task: Task, t: Values, x: Batch, v: Batch) -> tuple[Batch]:
    """Return √μ·∇²V·√μ·v/η on all coordinates, including the undriven ones.

    This is the potential's Hessian times v, scaled by the mobility μ and the friction η.
    """
    all_driven = task.replace(driven=None)
    hessian_product = fields.hessian_products(
        task.potential, x, dynamics.kick_to_displacement(all_driven, x, v), t
    )
    return (dynamics.kick_to_displacement(all_driven, x, hessian_product) / task.friction,)


@_kernel_with_wrapping
def step_derivatives(
    task: Task, t: Values, x: Batch, v: Batch, control: Batch, costate: Batch
) -> tuple[Batch, Batch]:
    """Return the derivatives along v of the velocity, and of ∇(running cost + costate·velocity).

    These are a Jacobian-vector product of the noise-free dynamics and a Hessian-vector product of
    the Hamiltonian. Both are with respect to x, with `control` and `costate` held fixed.
    """

    def slopes(x: Batch) -> tuple[Batch, Batch]:
        velocity, pull_back = jax.vjp(lambda x: _velocity(task, t, x, control), x)
        running_slope = fields.gradients(task.running_cost, x, t)
        return velocity, running_slope + _scaled_pull_back(pull_back, costate)

    return jax.jvp(slopes, (x,), (v,))[1]
