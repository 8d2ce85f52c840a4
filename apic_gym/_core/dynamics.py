"""The world's one step, and its costs, on batches. Eqs. (1) and (2) of the paper.

    kick   = u[k]·dt + √(2·D·dt)·ξ[k]
    x[k+1] = advance(task, t, x[k], kick),        t = k·dt
    cost   = Σ_k (γ/2·|u[k]|² + q(x[k], t))·dt + Ψ(x[end])

Control and noise enter together, as the kick, and nowhere else. The bound on the cost rests on that
alone, so it holds whatever `advance` does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.fields import curvatures, gradients, values
from apic_gym._core.task import Task, driven_of, mobility_of, space_of
from apic_gym._core.types import Batch, Values
from apic_gym._xla.precision import own_copy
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
    return space_of(task).wrapped((x + displacement(task, t, x, kick, known_drift)).astype(x.dtype))


def displacement(
    task: Task, t: ArrayLike, x: Batch, kick: ArrayLike, known_drift: Batch | None = None
) -> Batch:
    """`advance` less x, without wrapping. Differentiate this where a step is lost in rounding."""
    velocity = drift(task, t, x) if known_drift is None else known_drift
    return space_of(task).allowed(x, velocity * task.dt + move_of(task, x, kick))


def drift(task: Task, t: ArrayLike, x: Batch) -> Batch:
    """The velocity without a kick: −μ·∇V/η + D·∂μ + b."""
    force = -gradients(task.potential, x, t) / task.friction
    return _by_mobility(task, x, force, 1) + _carried(task, t, x) if _is_wide(task) else force


def drift_pullback(task: Task, t: ArrayLike, x: Batch, v: Batch) -> Batch:
    """(∂drift/∂x)ᵀ·v, as `jax.vjp` gives it, but in closed form where the parts have one."""
    if _is_wide(task):
        return jax.vjp(lambda x: drift(task, t, x), x)[1](v.astype(x.dtype))[0]
    return -curvatures(task.potential, x, v, t) / task.friction


def move_of(task: Task, x: Batch, kick: ArrayLike) -> Any:
    """The move that a kick asks for: √μ·kick, on the driven coordinates. It is symmetric."""
    return _by_mobility(task, x, _on_driven(task, kick), 0.5)


def kick_for(task: Task, x: Batch, move: Batch) -> Batch:
    """Undo `move_of`, as far as the driven coordinates can."""
    return _by_mobility(task, x, _on_driven(task, move), -0.5)


def stops(task: Task, x: Batch) -> Any:
    """Whether `stop` holds, for each member."""
    return np.False_ if task.stop is None else values(task.stop, x) > 0


def is_running(task: Task, k: Any, x: Batch) -> Any:
    """Whether step k is taken. A path that has stopped stays where it is, so x tells."""
    return np.True_ if task.stop is None else (k == 0) | ~stops(task, x)


def while_running(task: Task, k: Any, x: Batch, new: Any, old: Any = 0) -> Any:
    """`new`, but `old` for the members that have stopped."""
    return new if task.stop is None else jnp.where(is_running(task, k, x), new, old)


def admitted(task: Task, k: Any, x: Batch, v: Batch) -> Batch:
    """v where a kick can enter, which is on the driven coordinates of running paths, and else 0."""
    return while_running(task, k, x, _on_driven(task, v))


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
    running = values(task.running_cost, x, t) * task.dt
    return Costs(work, task.control_weight / 2 * work, running, jnp.zeros_like(work))


def terminal_cost(task: Task, x: Batch) -> Values:
    """Ψ."""
    return values(task.terminal_cost, x)


def _is_wide(task: Task) -> bool:
    return task.flow is not None or mobility_of(task) is not None


def _carried(task: Task, t: ArrayLike, x: Batch) -> Any:
    """D·∂μ + b: the part of the drift that no force causes."""
    velocity = 0.0 if task.flow is None else values(task.flow, x, t)
    if callable(mobility := mobility_of(task)):
        velocity += task.diffusion * _on_driven(task, mobility._own_slopes(x).astype(x.dtype))
    return velocity


def _by_mobility(task: Task, x: Batch, v: Any, power: float) -> Any:
    if (mobility := mobility_of(task)) is None:
        return v
    if not callable(mobility):
        return v * jnp.asarray(own_copy(mobility), x.dtype)[..., None] ** power
    here = values(mobility, x)
    return v * jnp.where(here > 0, here, jnp.nan) ** power  # The envs report NaN.


def _on_driven(task: Task, v: Any) -> Any:
    driven = driven_of(task)
    return v if driven is None else jnp.where(driven.mask[..., None], v, 0)
