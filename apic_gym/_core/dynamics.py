"""The world's one step, and its costs, on batches. Eqs. (1) and (2) of the paper.

    kick   = u[k]·dt + √(2·D·dt)·ξ[k]
    x[k+1] = advance(task, t, x[k], kick),        t = k·dt
    cost   = Σ_k (γ/2·|u[k]|² + q(x[k]))·dt + Ψ(x[n])

Control and noise enter together, as the kick, and nowhere else. The bound on the cost rests on that
alone, so it holds whatever `advance` does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from apic_gym._core.part import curvatures, gradients, values
from apic_gym._core.task import Task
from apic_gym._core.types import Batch, Values
from apic_gym._xla.vectors import short_sum


class Costs(NamedTuple):
    """The work, and the three parts of the cost."""

    work: Array
    control_cost: Array
    running_cost: Array
    terminal_cost: Array

    @property
    def cost(self) -> Array:
        """The sum of the three parts."""
        return self.control_cost + self.running_cost + self.terminal_cost


def advance(
    task: Task, t: ArrayLike, x: Batch, kick: ArrayLike, known_drift: Batch | None = None
) -> Batch:
    """Where one step leads from x at time t. A caller that has the drift there may pass it."""
    return (x + displacement(task, t, x, kick, known_drift)).astype(x.dtype)


def displacement(
    task: Task, t: ArrayLike, x: Batch, kick: ArrayLike, known_drift: Batch | None = None
) -> Batch:
    """`advance` less x. Differentiate this where a short step would be lost in rounding."""
    return (drift(task, t, x) if known_drift is None else known_drift) * task.dt + kick


def drift(task: Task, t: ArrayLike, x: Batch) -> Batch:
    """The velocity without a kick: −∇V/η."""
    return -gradients(task.potential, x) / task.friction


def drift_pullback(task: Task, t: ArrayLike, x: Batch, v: Batch) -> Batch:
    """(∂drift/∂x)ᵀ·v, as `jax.vjp` gives it, but in closed form where the parts have one."""
    return -curvatures(task.potential, x, v) / task.friction


def kick_of(task: Task, u: Batch, noise: Batch) -> Batch:
    """u·dt + √(2·D·dt)·ξ."""
    return u * task.dt + noise_scale(task) * noise


def noise_scale(task: Task) -> Array:
    """√(2·D·dt), with a zero gradient in place of NaN at D = 0."""
    variance = 2 * task.diffusion * task.dt
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def step_costs(task: Task, t: ArrayLike, x: Batch, u: Batch) -> Costs:
    """The costs of one step from x, but for Ψ."""
    work = short_sum((u**2).reshape(-1, u.shape[-1])) * task.dt
    running = values(task.running_cost, x) * task.dt
    return Costs(work, task.control_weight / 2 * work, running, jnp.zeros_like(work))


def terminal_cost(task: Task, x: Batch) -> Values:
    """Ψ."""
    return values(task.terminal_cost, x)
