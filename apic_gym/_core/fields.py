"""What the rest of the code asks of a part or a plain function, whichever it is.

The time t is one number, or one for each member of the batch.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.part import Part, as_part, checked_landmarks
from apic_gym._core.traits import Landmarks
from apic_gym._core.types import Batch, Field, Values


def values(function: Field, x: Batch, t: ArrayLike = 0.0) -> Array:
    """Evaluate it on a batch: a number for each member, or a batch if it is a flow."""
    return as_part(function)._at(t)._values(x).astype(x.dtype)


def gradients(function: Field, x: Batch, t: ArrayLike = 0.0) -> Batch:
    """Differentiate a potential or a cost on a batch."""
    return as_part(function)._at(t)._gradients(x).astype(x.dtype)


def curvatures(function: Field, x: Batch, v: Batch, t: ArrayLike = 0.0) -> Batch:
    """Multiply a batch v by the Hessians of a potential or a cost."""
    return as_part(function)._at(t)._curvatures(x, v).astype(x.dtype)


def distances(function: Field, x: Batch) -> Values | None:
    """How far the particles are from the target, if it is a single one."""
    parts = [part for _, part in terms(function)]
    return parts[0]._distances(x) if len(parts) == 1 else None


def landmarks(function: Field, near: np.ndarray) -> Landmarks:
    """The wells and hills that it declares, as arrays of equal length."""
    return checked_landmarks(as_part(function), near)


def terms(function: Field | None) -> Iterator[tuple[Any, Part]]:
    """Yield the (factor, part) pairs that it is the sum of."""
    return iter(()) if function is None else as_part(function)._terms()


def is_timed(function: Field | None) -> bool:
    """Whether it depends on time."""
    return function is not None and as_part(function)._is_timed
