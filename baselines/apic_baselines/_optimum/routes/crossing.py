"""Locate the point at which a step enters the stopping region.

The stop is only a boolean function of the positions, so the point is found by bisection.
"""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics

_BISECTIONS = 20  # More would exceed the resolution of single precision.
# The finite-difference step, as a fraction of the move's length. It is small compared with the
# boundary's radius of curvature, and large compared with rounding errors.
_DIFFERENCE_STEP = 0.03


def crossing(task: Task, x: Batch, move: Batch, low: ArrayLike = 0.0) -> Values:
    """Return the fraction s at which x + s·move enters the stopping region, (B,).

    The search covers s from `low` to `low` + 1. It assumes that this interval starts outside the
    region and ends inside it.
    """

    def bisect(i: int, fraction: Values) -> Values:
        is_inside = dynamics.in_stop_region(task, TaskInfo(task).space.wrapped(x + fraction * move))
        return fraction + jnp.where(is_inside, -0.25, 0.25).astype(x.dtype) * 0.5**i

    middle = jnp.full(x.shape[-1], 0.5, x.dtype) + low
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, middle)


def crossing_gradient(task: Task, x: Batch, move: Batch) -> Batch:
    """Return how the fraction s at which x + s·move enters the stopping region changes with x.

    The gradient, (N, d, B), is computed by central differences of `crossing`.
    """

    def slope(x: Batch, move: Batch) -> Batch:
        h = _DIFFERENCE_STEP * jnp.linalg.norm(move)
        offsets = h * jnp.eye(x.size, dtype=x.dtype).reshape(*x.shape[:2], -1)
        low = crossing(task, x, move) - 0.5
        ahead, behind = (crossing(task, x + side * offsets, move, low) for side in (1, -1))
        return ((ahead - behind) / (2 * h)).reshape(x.shape[:2])

    return jax.vmap(slope, -1, -1)(x[:, :, None], move[:, :, None])
