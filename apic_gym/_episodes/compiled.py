"""The compiled calls behind a batch of episodes. Each takes a packed task, and returns little."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core.checks import POSITION_LIMIT
from apic_gym._core.dynamics import Costs
from apic_gym._core.task import Task
from apic_gym._core.types import Batch
from apic_gym._episodes import rules
from apic_gym._episodes.packing import Layout
from apic_gym._xla.kernels import kernel


@kernel("layout")
def starts(layout: Layout, numbers: Array, keys: Array) -> Array:
    """The start of each episode, (B, N, d)."""
    task = layout.unpack(numbers)
    return jax.vmap(lambda key: rules.draw_start(task, rules.episode_key(key)))(keys)


@kernel("layout")
def noises(layout: Layout, numbers: Array, keys: Array, k: Array) -> Batch:
    """ξ[k] for each pair of a key and a step."""
    return _noises(layout.unpack(numbers), keys, k)


@kernel("layout", style="threaded")
def step_many(
    layout: Layout, numbers: Array, x: Batch, actions: Array, keys: Array, k: Array, n_steps: int
) -> tuple[Batch, Costs, Array | None]:
    """Step a batch. The host transposes and joins the results: XLA would not vectorise that."""
    task = layout.unpack(numbers)
    actions, noise = rules.spread(task, actions), _noises(task, keys, k)
    after, costs, stopped = rules.transition(task, k, x, actions, noise, k + 1 == n_steps)
    return after, costs, None if task.stop is None else stopped


def step_inputs(
    layout: Layout, numbers: Array, key: np.ndarray, steps: range, n_steps: int
) -> np.ndarray:
    """The input of `step_one` for each of some steps, with room for x and the action."""
    k = np.arange(steps.start, steps.stop, dtype=np.int32)
    keys = key[None].repeat(len(k), 0)
    noise = np.asarray(noises(layout, numbers, keys, k)).reshape(-1, len(k))
    inputs = np.empty((len(k), 3 * len(noise) + 2), np.float32)
    inputs[:, 2 * len(noise) : -2], inputs[:, -2], inputs[:, -1] = noise.T, k, k + 1 == n_steps
    return inputs


@kernel("layout")
def step_one(layout: Layout, numbers: Array, packed: Array) -> Array:
    """Step one episode, with one array in and one out.

    In go x, the action, the noise, k, and whether this step is the last. Out come x, the four
    `Costs`, whether the action and the result are sound, and whether the episode has stopped.
    """
    task, (k, last) = layout.unpack(numbers), packed[-2:]
    x, action, noise = packed[:-2].reshape(3, *task.shape, 1)
    after, costs, stopped = rules.transition(task, k, x, action, noise, last > 0)
    sound = jnp.all((jnp.abs(after) < POSITION_LIMIT) & jnp.isfinite(action))
    outputs = [after.ravel(), *costs, sound & jnp.isfinite(costs.cost), jnp.ravel(stopped)]
    return jnp.concatenate(outputs, dtype=jnp.float32)


def _noises(task: Task, keys: Array, k: Array) -> Batch:
    def draw(key: Array, k: Array) -> Array:
        return rules.draw_noise(task, rules.episode_key(key), k)

    return jax.vmap(draw, out_axes=-1)(keys, k)
