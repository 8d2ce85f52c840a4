"""The compiled functions that `Episodes` calls.

Each takes its task as a `layout` and one array of `numbers` (see `packing`), and returns few
arrays, because every array adds overhead to a call.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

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

    `layout` and `numbers` are the task, packed into one array. The third result is None for a
    task without a stopping region. The caller transposes and concatenates the results in NumPy,
    because doing so here would keep XLA from vectorising the step.
    """
    task = layout.unpack(numbers)
    noise = _noise_batch(task, keys, k)
    after, costs, stopped = rules.transition(task, k, x, actions, noise, k + 1 == n_steps)
    return after, costs, None if task.stop is None else stopped


@kernel("layout", "repeat")
def repeat_many(
    layout: TaskLayout,
    numbers: Array,
    x: Batch,
    actions: Array,
    keys: Array,
    k: Array,
    n_steps: int,
    repeat: int,
) -> rules.Transition:
    """Hold a batch's actions for `repeat` steps. Return the transitions, as `_repeat` does."""
    task = layout.unpack(numbers)
    noise = jax.lax.map(lambda i: _noise_batch(task, keys, k + i), np.arange(repeat, dtype=k.dtype))
    return _repeat(task, k, x, actions, noise, n_steps)


def step_inputs(
    layout: TaskLayout,
    numbers: Array,
    key: np.ndarray,
    steps: range,
    n_steps: int,
    action_size: int,
) -> np.ndarray:
    """Return a row of input to `step_one` for each of `steps`, with the noise already drawn.

    The stride of `steps` is the action repeat R: `range(0, 6, 3)` gives two rows, for steps 0 to
    2 and 3 to 5. A row is [positions, action, noise of R steps, first step k, `n_steps`]. The
    positions and the action are left uninitialised, for the caller to fill.
    """
    k = np.arange(steps.start, steps.stop, dtype=np.int32)
    keys = key[None].repeat(len(k), 0)
    noise = np.asarray(draw_noise(layout, numbers, keys, k)).reshape(-1, len(k))
    first_noise = len(noise) + action_size
    inputs = np.empty((len(steps), first_noise + steps.step * len(noise) + 2), np.float32)
    inputs[:, first_noise:-2] = noise.T.reshape(len(steps), -1)
    inputs[:, -2] = k[:: steps.step]
    inputs[:, -1] = n_steps
    return inputs


@kernel("layout")
def step_one(layout: TaskLayout, numbers: Array, packed: Array) -> Array:
    """Hold one episode's action for R steps, with a single array as input and as output.

    `packed` holds the positions, the action, the noise of the R steps, the number k of steps taken
    so far, and the horizon n. The result has a row for each step, with the new positions, the four
    `Costs`, whether the step is valid (a finite action and cost, and positions within the limit),
    and whether the episode has stopped.
    """
    task = layout.unpack(numbers)
    k, n_steps = packed[-2:]
    size = task.shape[0] * task.shape[1]
    x, action, noise = jnp.split(packed[:-2, None], [size, size + task.action_size])
    x, noise = x.reshape(*task.shape, 1), noise.reshape(-1, *task.shape, 1)

    def as_row(step: rules.Transition) -> Array:
        after, costs, stopped = step
        is_valid = jnp.all(jnp.abs(after) < POSITION_LIMIT) & jnp.all(jnp.isfinite(action))
        outputs = [after.ravel(), *costs, is_valid & jnp.isfinite(costs.cost), jnp.ravel(stopped)]
        return jnp.concatenate(outputs, dtype=jnp.float32)

    if len(noise) == 1:  # A single step is faster without the loop and its masks.
        return as_row(rules.transition(task, k, x, action, noise[0], k + 1 == n_steps))[None]
    return jax.vmap(as_row)(_repeat(task, k, x, action, noise, n_steps))


def _repeat(
    task: Task, k: Array, x: Batch, actions: Array, noise: Array, n_steps: ArrayLike
) -> rules.Transition:
    """Return the transitions of `rules.repeat_action`, with `stopped` set in steps not taken too.

    On the very edge of the stopping region, rounding can put an episode outside at the end of
    one call and inside at the start of the next. That episode takes no more steps, and would
    never end unless a step that is not taken counted as a stop.
    """
    steps, is_taken = rules.repeat_action(task, k, x, actions, noise, n_steps)
    return steps._replace(stopped=steps.stopped | ~is_taken)


def _noise_batch(task: Task, keys: Array, k: Array) -> Batch:
    def draw(key: Array, k: Array) -> Array:
        return rules.draw_noise(task, rules.episode_key(key), k)

    return jax.vmap(draw, out_axes=-1)(keys, k)
