"""The RL conventions that all episodes share: random keys, starts, noise and rewards."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from apic_gym._core.dynamics import Costs, in_stop_region, is_running, with_end_costs
from apic_gym._core.simulation import take_step
from apic_gym._core.task import Task, count_pinned, space_of, start_of
from apic_gym._core.types import Batch, Positions
from apic_gym._xla.vectors import normal

TRAINING, HELD_OUT = 0, 1  # Identify the two disjoint lists of random landscapes.
# Folded into an episode's key to choose its landscape. It exceeds every value that is folded in for
# the noise or for a policy.
_LANDSCAPE_STREAM = 2**31


def episode_key(words: ArrayLike) -> PRNGKeyArray:
    """Make an episode's key from two 32-bit words, for Philox, JAX's fastest generator on a CPU."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="philox4x32")


def draw_start(task: Task, key: PRNGKeyArray) -> Positions:
    """Draw the start positions (N, d) of the episode with this key.

    A task may have wells at random places. Their centres are stored as the last rows of the
    positions, as "pinned" particles that never move, and one arrangement of them is a
    "landscape". If `task.landscapes` is None, each episode draws a new arrangement. If it is a
    number L, the episode picks one of L fixed training arrangements at random.
    """
    x = place_in_space(task, start_of(task)(jax.random.fold_in(key, 0)))
    if task.landscapes is None:
        return x
    choice = jax.random.fold_in(key, np.uint32(_LANDSCAPE_STREAM))
    index = jax.random.randint(choice, (), 0, jnp.int32(task.landscapes), jnp.int32)
    return on_landscape(task, x, TRAINING, index)


def on_landscape(task: Task, x: Positions, kind: Any, index: Any) -> Positions:
    """Return the positions x (N, d), with the wells moved to a fixed, numbered arrangement.

    The last rows of x are pinned particles, which mark the centres of the wells. They are
    replaced by those of a start drawn with the key (`kind`, `index`), so the same pair always
    gives the same arrangement (landscape). `kind` is `TRAINING` or `HELD_OUT`.
    """
    landscape = place_in_space(
        task, start_of(task)(episode_key(jnp.array([kind, index], jnp.uint32)))
    )
    free = len(x) - count_pinned(task)
    return jnp.concatenate([x[:free], landscape[free:]], dtype=x.dtype)


def place_in_space(task: Task, x: Any) -> Positions:
    """Map the positions x (N, d) of N particles into the space in which the task's particles move.

    In a periodic box, x is wrapped into the box. On a curved surface, such as a sphere, x is
    projected onto the surface. In ordinary flat space (`task.space` is None), x is returned as
    it is, without conversion to floats.
    """
    if task.space is None:
        return x
    batch_of_one = x.astype(float)[..., None]
    return space_of(task).placed(batch_of_one)[..., 0]


def draw_starts(task: Task, key: PRNGKeyArray, count: int) -> Batch:
    """Draw `count` start positions from one key, as a float32 batch (N, d, count)."""
    x = jax.vmap(draw_start, (None, 0), -1)(task, jax.random.split(key, count))
    return x.astype(jnp.float32)


def draw_noise(task: Task, key: PRNGKeyArray, k: ArrayLike) -> Positions:
    """Draw the standard normal noise (N, d) of step k in the episode with this key.

    The noise does not depend on what the policy does. It is 0 for pinned particles, the last
    rows, which only mark the centres of wells and never move.
    """
    count, d = task.shape
    pinned = count_pinned(task)
    noise = normal(jax.random.fold_in(key, k + 1), (count - pinned, d))
    return jnp.pad(noise, [(0, pinned), (0, 0)]) if pinned else noise


class Transition(NamedTuple):
    """The result of one step of a batch of episodes.

    Attributes:
        after: the new positions.
        costs: the step's costs, which include the terminal cost Ψ if the episode ends here.
        stopped: whether the new positions lie in the task's stopping region.
    """

    after: Batch
    costs: Costs
    stopped: Any


def transition(
    task: Task, k: Any, x: Batch, actions: Array, noise: Batch, last: ArrayLike
) -> Transition:
    """Take step k of a batch of episodes, and charge the terminal cost to those that end.

    For B episodes of N particles in d dimensions, x and `noise` have shape (N, d, B), and `actions`
    has shape (action size, B). `last` says whether this step reaches the horizon.
    """
    step = take_step(task, lambda *_: task.actuator._control(task, actions), k, x, noise)
    stopped = in_stop_region(task, step.after)
    ends = (last | stopped) & is_running(task, k, x)
    # Before the end, the terminal cost may be infinite or NaN. Masking its value would still let
    # NaN into the gradient, so the gradient of its input is stopped too.
    end = jnp.where(ends, step.after, jax.lax.stop_gradient(step.after))
    return Transition(step.after, with_end_costs(task, step.costs, end, ends), stopped)


def repeat_action(
    task: Task, k: Any, x: Batch, actions: Array, noise: Array, n_steps: ArrayLike
) -> tuple[Transition, Array]:
    """Hold the actions of B episodes for R steps, starting from the positions x at step k.

    `actions` has shape (action size, B), and `noise` (R, N, d, B). An episode that enters its
    stopping region, or reaches `n_steps`, stays where it is and costs nothing more. Returns the
    R transitions, stacked along a first axis, and a mask (R, B) of those that were taken.
    """

    def one_step(x: Batch, inputs: tuple[Array, Batch]) -> tuple[Batch, tuple[Transition, Array]]:
        i, noise = inputs
        after, costs, stopped = transition(task, k + i, x, actions, noise, k + i + 1 == n_steps)
        is_taken = jnp.broadcast_to((k + i < n_steps) & is_running(task, k + i, x), x.shape[-1])
        after = jnp.where(is_taken, after, x)
        costs = Costs(*(jnp.where(is_taken, cost, 0) for cost in costs))
        return after, (Transition(after, costs, is_taken & stopped), is_taken)

    return jax.lax.scan(one_step, x, (jnp.arange(len(noise), dtype=jnp.int32), noise))[1]
