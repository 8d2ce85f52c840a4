"""Applying a task's mobility μ, which may be 1, an array or a function of the positions."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from apic_gym._core.fields import values
from apic_gym._core.part import as_part
from apic_gym._core.types import Batch
from apic_gym._xla.precision import fresh_copy

if TYPE_CHECKING:
    from apic_gym._core.task import Task


def mobility_of(task: "Task") -> Any:
    """Return the task's mobility as a part or an array, or None if it is the default of 1."""
    if type(task.mobility) is float and task.mobility == 1:
        return None
    return as_part(task.mobility) if callable(task.mobility) else task.mobility


def scale_by_mobility(task: "Task", x: Batch, v: Any, power: float) -> Any:
    """Multiply v, entry by entry, by the task's mobility μ(x) raised to `power`.

    x and v are batches (N, d, B) of B configurations of N particles in d dimensions. The result is
    NaN where μ(x) ≤ 0, which the envs turn into an error.
    """
    if (mobility := mobility_of(task)) is None:
        return v
    if not callable(mobility):
        return v * jnp.asarray(fresh_copy(mobility), x.dtype)[..., None] ** power
    local_mobility = values(mobility, x)
    return v * jnp.where(local_mobility > 0, local_mobility, jnp.nan) ** power
