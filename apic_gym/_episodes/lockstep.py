"""Whole episodes under a policy that holds its actions, for learners that run inside `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from apic_gym._core.checks import POSITION_LIMIT
from apic_gym._core.driven import expand_driven
from apic_gym._core.task import Task, ambient_of, driven_mask
from apic_gym._episodes import observations, rules
from apic_gym._xla.vectors import normal


class Decisions(NamedTuple):
    """What a learner sees of B episodes of D decisions each.

    Attributes:
        observations: before each decision, and after the last one, (D + 1, B, size).
        records: whatever else the policy returned at each decision.
        costs: minus the reward of each decision, (D, B). It is NaN if the simulation diverged.
        steps: the steps of the simulator that each decision took, (D, B). It is 0 after the end.
    """

    observations: Array
    records: Any
    costs: Array
    steps: Array


def play_in_lockstep(
    task: Task,
    policy: Callable[[Array, Array], tuple[Array, Any]],
    key: PRNGKeyArray,
    count: int,
    repeat: int,
) -> Decisions:
    """Play `count` episodes side by side, and hold each action for `repeat` steps.

    `policy` maps the decision's number and the observations (B, size) to the actions (B, m) and a
    record. The episodes are distributed as the envs' are, but all draw their noise from one key,
    which is faster. An episode that diverges ends at its last valid observation.
    """
    n = task.n_steps

    def draw_noise(key: PRNGKeyArray) -> Array:
        if ambient_of(task) is not None:
            return normal(key, (repeat, *task.shape, count))
        rows = normal(key, (repeat, int(driven_mask(task).sum()), count))
        return jax.vmap(lambda each: expand_driven(task, each))(rows)

    def observe(x: Array, taken: Array) -> Array:
        return observations.visible(task, observations.of_batch(x, taken / n))

    def decide(carry: tuple[Array, Array, Array], i: Array) -> tuple[Any, Any]:
        x, taken, has_ended = carry
        obs = observe(x, taken)
        actions, record = policy(i, obs)
        noise = draw_noise(jax.random.fold_in(key, i + 1))
        held, is_taken = rules.repeat_action(task, i * repeat, x, actions.T, noise, n)
        after, cost = held.after[-1], held.costs.cost.sum(0)
        is_valid = jnp.isfinite(cost) & (jnp.abs(after) < POSITION_LIMIT).all((0, 1))
        steps = jnp.where(has_ended, 0, is_taken.sum(0, dtype=jnp.int32))
        cost = jnp.where(has_ended, 0, jnp.where(is_valid, cost, jnp.nan))
        x = jnp.where(is_valid & ~has_ended, after, x)
        return (x, taken + steps, has_ended | ~is_valid), (obs, record, cost, steps)

    starts = rules.draw_starts(task, jax.random.fold_in(key, 0), count)
    first = starts, jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
    decisions = jnp.arange(-(-n // repeat), dtype=jnp.int32)
    (x, taken, _), (seen, records, costs, steps) = jax.lax.scan(decide, first, decisions)
    seen = jnp.concatenate([seen, observe(x, taken)[None]])
    return Decisions(seen, records, costs, steps)
