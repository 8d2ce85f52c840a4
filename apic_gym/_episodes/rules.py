"""What makes paths into episodes: keys, actions, observations and the last step's reward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from apic_gym._core.dynamics import Costs, is_running, stops, terminal_cost
from apic_gym._core.simulation import take_step
from apic_gym._core.task import Task, count_pinned, driven_of, space_of, start_of
from apic_gym._core.types import Batch, Positions
from apic_gym._xla.precision import namespace
from apic_gym._xla.vectors import normal

TRAINING, HELD_OUT = 0, 1  # The two lists of landscapes, which share none.
_LANDSCAPE_STREAM = 2**31  # Folded into an episode's key, beyond any step and any policy's key.


def episode_key(words: ArrayLike) -> PRNGKeyArray:
    """The key of an episode, from two 32-bit words. Philox is JAX's fastest generator on a CPU."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="philox4x32")


def draw_start(task: Task, key: PRNGKeyArray) -> Positions:
    """x[0] of the episode that `key` stands for."""
    x = placed(task, start_of(task)(jax.random.fold_in(key, 0)))
    if task.landscapes is None:
        return x
    choice = jax.random.fold_in(key, np.uint32(_LANDSCAPE_STREAM))
    index = jax.random.randint(choice, (), 0, jnp.int32(task.landscapes), jnp.int32)
    return on_landscape(task, x, TRAINING, index)


def on_landscape(task: Task, x: Positions, kind: Any, index: Any) -> Positions:
    """x, with its pinned particles as in one landscape of the list `TRAINING` or `HELD_OUT`."""
    listed = placed(task, start_of(task)(episode_key(jnp.array([kind, index], jnp.uint32))))
    free = len(x) - count_pinned(task)
    return jnp.concatenate([x[:free], listed[free:]], dtype=x.dtype)


def placed(task: Task, x: Any) -> Positions:
    """Positions, wrapped into the task's box or projected on its surface."""
    return x if task.space is None else space_of(task).placed(x.astype(float)[..., None])[..., 0]


def draw_starts(task: Task, key: PRNGKeyArray, count: int) -> Batch:
    """A batch of starts from one key, in single precision."""
    x = jax.vmap(draw_start, (None, 0), -1)(task, jax.random.split(key, count))
    return x.astype(jnp.float32)


def draw_noise(task: Task, key: PRNGKeyArray, k: ArrayLike) -> Positions:
    """ξ[k] of the episode that `key` stands for. It is the same whatever the policy does."""
    (count, d), pinned = task.shape, count_pinned(task)
    noise = normal(jax.random.fold_in(key, k + 1), (count - pinned, d))
    return jnp.pad(noise, [(0, pinned), (0, 0)]) if pinned else noise


def observe(x: Batch, progress: ArrayLike) -> Float[Array, "B N*d+1"]:
    """The positions, flattened, and then k/n."""
    clock = jnp.broadcast_to(progress, x.shape[-1])
    return jnp.vstack([x.reshape(-1, x.shape[-1]), clock]).T.astype(jnp.float32)


def spread(task: Task, actions: Any) -> Any:
    """From an entry for each driven coordinate (m, B) to a batch, with 0 on the others."""
    if (driven := driven_of(task)) is None:
        return actions.reshape(*task.shape, -1)
    rows = np.maximum(driven.mask.cumsum() - 1, 0).reshape(task.shape)
    return namespace(actions).where(driven.mask[..., None], actions[rows], 0)


def gathered(task: Task, batch: Any) -> Any:
    """Undo `spread`."""
    rows, driven = batch.reshape(-1, batch.shape[-1]), driven_of(task)
    return rows if driven is None else rows[driven.indices]


def control_of(task: Task, actions: Batch) -> Batch:
    """The control that actions stand for, once they are spread."""
    return task.max_control * jnp.clip(actions, -1, 1)


class Transition(NamedTuple):
    """Where a step leads, what it costs with any Ψ, and whether the task's `stop` holds there."""

    after: Batch
    costs: Costs
    stopped: Any


def transition(
    task: Task, k: Any, x: Batch, actions: Batch, noise: Batch, last: ArrayLike
) -> Transition:
    """Step k of an episode, which may be the `last` before the horizon."""
    step = take_step(task, lambda *_: control_of(task, actions), k, x, noise)
    stopped = stops(task, step.after)
    ends = (last | stopped) & is_running(task, k, x)
    # Before the end, Ψ need not even be finite, so keep it out of the gradient too.
    end = jnp.where(ends, step.after, jax.lax.stop_gradient(step.after))
    final = jnp.where(ends, terminal_cost(task, end), 0)
    return Transition(step.after, step.costs._replace(terminal_cost=final), stopped)
