"""Where a step enters the stopping region. A stop is only a boolean, so this is by bisection."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from apic_gym import Task
from apic_gym._interface import Batch, Values, space_of, stops

_HALVINGS = 20  # As far as single precision goes.
_ASIDE = 0.03  # Of a step's length: little beside the border's curvature, and much beside rounding.


def crossing(task: Task, x: Batch, move: Batch, low: ArrayLike = 0.0) -> Values:
    """The share of `move`, from `low` to 1 more, at which the stop begins to hold."""

    def halve(i: int, share: Values) -> Values:
        is_inside = stops(task, space_of(task).wrapped(x + share * move))
        return share + jnp.where(is_inside, -0.25, 0.25).astype(x.dtype) * 0.5**i

    middle = jnp.full(x.shape[-1], 0.5, x.dtype) + low
    return jax.lax.fori_loop(0, _HALVINGS, halve, middle)


def crossing_slope(task: Task, x: Batch, move: Batch) -> Batch:
    """How that share changes with x."""

    def slope(x: Batch, move: Batch) -> Batch:
        aside = _ASIDE * jnp.linalg.norm(move)
        offsets = aside * jnp.eye(x.size, dtype=x.dtype).reshape(*x.shape[:2], -1)
        low = crossing(task, x, move) - 0.5
        ahead, behind = (crossing(task, x + side * offsets, move, low) for side in (1, -1))
        return ((ahead - behind) / (2 * aside)).reshape(x.shape[:2])

    return jax.vmap(slope, -1, -1)(x[:, :, None], move[:, :, None])
