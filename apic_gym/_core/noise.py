"""The size of the noise on each coordinate.

The task's `diffusion` D acts on the driven coordinates, and its `ambient_diffusion` Dₐ on any. The
two noises are independent and Gaussian, so a step draws their sum as one number.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core.driven import zero_undriven
from apic_gym._core.task import Task, ambient_of, count_pinned, driven_mask
from apic_gym._xla.precision import fresh_copy


def diffusions(task: Task) -> Any:
    """Return each coordinate's total diffusion, (N, d). It is 0 for pinned particles."""
    total = task.diffusion * driven_mask(task)
    if (ambient := ambient_of(task)) is None:
        return total
    moves = np.arange(task.shape[0])[:, None] < task.shape[0] - count_pinned(task)
    return total + fresh_copy(ambient) * moves


def noise_scale(task: Task) -> Array:
    """Return √(2·D·dt), the standard deviation of the noise that enters with the control."""
    return _root(2 * task.diffusion * task.dt)


def kick_widths(task: Task) -> Array:
    """Return the standard deviation of a step's whole noise, before the mobility scales it.

    It broadcasts against a batch (N, d, B), and applies where `zero_noiseless` leaves a value.
    """
    if ambient_of(task) is None:
        return noise_scale(task)
    return _root(2 * diffusions(task) * task.dt)[..., None]


def zero_noiseless(task: Task, v: Any) -> Any:
    """Zero the batch v on undriven coordinates, unless the task has ambient noise."""
    return zero_undriven(task, v) if ambient_of(task) is None else v


def _root(variance: Any) -> Array:
    """Return the square root, whose gradient at 0 is 0 and not NaN."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
