"""What makes paths into episodes: keys, actions, observations and the last step's reward."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from apic_gym._core.dynamics import Costs, terminal_cost
from apic_gym._core.simulation import take_step
from apic_gym._core.task import Task, start_of
from apic_gym._core.types import Batch, Positions
from apic_gym._xla.vectors import normal


def episode_key(words: ArrayLike) -> PRNGKeyArray:
    """The key of an episode, from two 32-bit words. Philox is JAX's fastest generator on a CPU."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="philox4x32")


def draw_start(task: Task, key: PRNGKeyArray) -> Positions:
    """x[0] of the episode that `key` stands for."""
    return start_of(task)(jax.random.fold_in(key, 0))


def draw_starts(task: Task, key: PRNGKeyArray, count: int) -> Batch:
    """A batch of starts from one key, in single precision."""
    x = jax.vmap(draw_start, (None, 0), -1)(task, jax.random.split(key, count))
    return x.astype(jnp.float32)


def draw_noise(key: PRNGKeyArray, k: ArrayLike, shape: tuple[int, int]) -> Positions:
    """ξ[k] of the episode that `key` stands for. It is the same whatever the policy does."""
    return normal(jax.random.fold_in(key, k + 1), shape)


def observe(x: Batch, progress: ArrayLike) -> Float[Array, "B N*d+1"]:
    """The positions, flattened, and then k/n."""
    clock = jnp.broadcast_to(progress, x.shape[-1])
    return jnp.vstack([x.reshape(-1, x.shape[-1]), clock]).T.astype(jnp.float32)


def control_of(task: Task, actions: Batch) -> Batch:
    """The control that actions stand for."""
    return task.max_control * jnp.clip(actions, -1, 1)


def transition(
    task: Task, k: Any, x: Batch, actions: Batch, noise: Batch, last: ArrayLike
) -> tuple[Batch, Costs]:
    """Step k of an episode: where it leads, and what it costs, with Ψ if it is the `last`."""
    step = take_step(task, lambda *_: control_of(task, actions), k, x, noise)
    # Before the end, Ψ need not even be finite, so keep it out of the gradient too.
    end = jnp.where(last, step.after, jax.lax.stop_gradient(step.after))
    final = jnp.where(last, terminal_cost(task, end), 0)
    return step.after, step.costs._replace(terminal_cost=final)
