"""The one definition of the step and its costs, on batches. Everything else builds on this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from apic_gym._parts.base import curvatures, gradients, values
from apic_gym._task import Task, start_of
from apic_gym._types import Batch, Positions, Values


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


def drift(task: Task, x: Batch) -> Batch:
    """−∇V/η."""
    return -gradients(task.potential, x) / task.friction


def drift_change(task: Task, x: Batch, v: Batch) -> Batch:
    """−∇²V·v/η: the drift's Jacobian, which is symmetric, times v."""
    return -curvatures(task.potential, x, v) / task.friction


def noise_scale(task: Task) -> Array:
    """√(2·D·dt), with a zero gradient in place of NaN at D = 0."""
    variance = 2 * task.diffusion * task.dt
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def euler_maruyama(
    task: Task, x: Batch, u: ArrayLike, noise: ArrayLike, force: Batch | None = None
) -> Batch:
    """x + (−∇V/η + u)·dt + √(2·D·dt)·ξ. A caller that has the drift passes it as `force`."""
    force = drift(task, x) if force is None else force
    return (x + (force + u) * task.dt + noise_scale(task) * noise).astype(x.dtype)


def step_costs(task: Task, x: Batch, u: Batch) -> Costs:
    """The costs of one step from x, but for Ψ."""
    work = jnp.sum(u**2, (0, 1)) * task.dt
    running = values(task.running_cost, x) * task.dt
    return Costs(work, task.control_weight / 2 * work, running, jnp.zeros_like(work))


def terminal_cost(task: Task, x: Batch) -> Values:
    """Ψ."""
    return values(task.terminal_cost, x)


def transition(
    task: Task, x: Batch, action: Batch, noise: Batch, last: ArrayLike
) -> tuple[Batch, Costs]:
    """One step of an episode: where it leads, and what it costs, with Ψ if it is the `last`."""
    u = task.max_control * jnp.clip(action, -1, 1)
    after = euler_maruyama(task, x, u, noise)
    # Before the end, Ψ need not even be finite, so keep it out of the gradient too.
    end = jnp.where(last, after, jax.lax.stop_gradient(after))
    final = jnp.where(last, terminal_cost(task, end), 0)
    return after, step_costs(task, x, u)._replace(terminal_cost=final)


def episode_key(words: ArrayLike) -> PRNGKeyArray:
    """The key of an episode, from two 32-bit words. Philox is JAX's fastest generator on a CPU."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="philox4x32")


def draw_start(task: Task, key: PRNGKeyArray) -> Positions:
    """x[0] of the episode that `key` stands for."""
    return start_of(task)(jax.random.fold_in(key, 0))


def draw_noise(key: PRNGKeyArray, k: ArrayLike, shape: tuple[int, int]) -> Positions:
    """ξ[k] of the episode that `key` stands for. It is the same whatever the policy does."""
    return jax.random.normal(jax.random.fold_in(key, k + 1), shape, jnp.float32)


def observe(x: Batch, progress: ArrayLike) -> Float[Array, "B N*d+1"]:
    """The positions, flattened, and then k/n."""
    clock = jnp.broadcast_to(progress, x.shape[-1])
    return jnp.vstack([x.reshape(-1, x.shape[-1]), clock]).T.astype(jnp.float32)


def as_batch(task: Task, rows: Float[Array, "B N*d"]) -> Batch:
    """Turn flat rows of positions or actions into a batch."""
    return rows.T.reshape(*task.shape, -1)
