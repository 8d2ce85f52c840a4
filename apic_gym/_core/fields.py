"""Functions that evaluate and inspect a potential, a cost, a flow, a mobility or a stop.

Each accepts either a `Part` or a user's plain function, so that callers need not tell them apart.
The time t is one number, or one for each member of the batch.
"""

import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.part import as_part, checked_landmarks
from apic_gym._core.terms import terms
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._core.types import Batch, Field

__all__ = [
    "as_part", "depends_on_time", "gradients", "hessian_products", "landmarks", "terms", "traits",
    "values",
]  # fmt: skip


def values(function: Field, x: Batch, t: ArrayLike = 0.0) -> Array:
    """Evaluate `function` on a batch. The result is (B,), or (N, d, B) for a flow or a mobility."""
    return as_part(function)._at(t)._values(x).astype(x.dtype)


def gradients(function: Field, x: Batch, t: ArrayLike = 0.0) -> Batch:
    """Return the gradient of a potential or a cost at each configuration in x, (N, d, B)."""
    return as_part(function)._at(t)._gradients(x).astype(x.dtype)


def hessian_products(function: Field, x: Batch, v: Batch, t: ArrayLike = 0.0) -> Batch:
    """Return the Hessian of a potential or a cost at x, multiplied by v, (N, d, B)."""
    return as_part(function)._at(t)._hessian_products(x, v).astype(x.dtype)


def landmarks(function: Field, near: np.ndarray) -> Landmarks:
    """Return the wells and hills that the parts of `function` declare.

    If they repeat periodically, the images around the point `near` are returned.
    """
    return checked_landmarks(as_part(function), near)


def traits(function: Field) -> Traits:
    """Return what is known about the mathematical form of `function`."""
    return as_part(function).traits()


def depends_on_time(function: Field | None) -> bool:
    """Return whether `function` depends on time."""
    return function is not None and as_part(function)._depends_on_time
