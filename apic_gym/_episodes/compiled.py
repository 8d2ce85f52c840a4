"""The compiled functions that `Episodes` calls.

Each takes its task as a `layout` and one array of `numbers` (see `packing`), and returns few
arrays, because every array adds overhead to a call.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core.checks import POSITION_LIMIT
from apic_gym._core.dynamics import Costs
from apic_gym._core.task import Task
from apic_gym._core.types import Batch
from apic_gym._episodes import rules
from apic_gym._episodes.packing import TaskLayout
from apic_gym._xla.kernels import kernel


@kernel("layout")
def draw_starts(layout: TaskLayout, numbers: Array, keys: Array) -> Array:
    """Draw the start positions (B, N, d) of the episodes with the given keys (B, 2)."""
    task = layout.unpack(numbers)
    return jax.vmap(lambda key: rules.draw_start(task, rules.episode_key(key)))(keys)


@kernel("layout")
def draw_noise(layout: TaskLayout, numbers: Array, keys: Array, k: Array) -> Batch:
    """Draw the standard normal noise (N, d, B) for B pairs of an episode's key and a step k."""
    return _noise_batch(layout.unpack(numbers), keys, k)


@kernel("layout", style="threaded")
def step_many(
    layout: TaskLayout,
    numbers: Array,
    x: Batch,
    actions: Array,
    keys: Array,
    k: Array,
    n_steps: int,
) -> tuple[Batch, Costs, Array | None]:
    """Step a batch, and return the new positions, the costs, and which episodes have stopped.

    The last is None for a task without a stop. The caller transposes and concatenates the results
    in NumPy, because doing so here would keep XLA from vectorising the step.
    """
    task = layout.unpack(numbers)
    noise = _noise_batch(task, keys, k)
    after, costs, stopped = rules.transition(task, k, x, actions, noise, k + 1 == n_steps)
    return after, costs, None if task.stop is None else stopped


def step_inputs(
    layout: TaskLayout,
    numbers: Array,
    key: np.ndarray,
    steps: range,
    n_steps: int,
    action_size: int,
) -> np.ndarray:
    """Return a row of input to `step_one` for each of `steps`, with the noise already drawn.

    The first N·d + m entries of a row are left for the caller to fill with the positions and the
    action, whose length m is `action_size`.
    """
    k = np.arange(steps.start, steps.stop, dtype=np.int32)
    keys = key[None].repeat(len(k), 0)
    noise = np.asarray(draw_noise(layout, numbers, keys, k)).reshape(-1, len(k))
    inputs = np.empty((len(k), 2 * len(noise) + action_size + 2), np.float32)
    inputs[:, len(noise) + action_size : -2] = noise.T
    inputs[:, -2] = k
    inputs[:, -1] = k + 1 == n_steps
    return inputs


@kernel("layout")
def step_one(layout: TaskLayout, numbers: Array, packed: Array) -> Array:
    """Step one episode, with a single array as input and a single array as output.

    `packed` holds the positions, the action, the noise, k, and whether this step is the last. The
    result holds the new positions, the four `Costs`, whether the step is valid (a finite action and
    cost, and positions within the limit), and whether the episode has stopped.
    """
    task = layout.unpack(numbers)
    k, last = packed[-2:]
    size = task.shape[0] * task.shape[1]
    x, action, noise = jnp.split(packed[:-2, None], [size, size + task.action_size])
    x, noise = x.reshape(*task.shape, 1), noise.reshape(*task.shape, 1)
    after, costs, stopped = rules.transition(task, k, x, action, noise, last > 0)
    is_valid = jnp.all(jnp.abs(after) < POSITION_LIMIT) & jnp.all(jnp.isfinite(action))
    outputs = [after.ravel(), *costs, is_valid & jnp.isfinite(costs.cost), jnp.ravel(stopped)]
    return jnp.concatenate(outputs, dtype=jnp.float32)


def _noise_batch(task: Task, keys: Array, k: Array) -> Batch:
    def draw(key: Array, k: Array) -> Array:
        return rules.draw_noise(task, rules.episode_key(key), k)

    return jax.vmap(draw, out_axes=-1)(keys, k)
