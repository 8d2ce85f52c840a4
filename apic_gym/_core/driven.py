"""The mask of driven coordinates, which are those that the control and `diffusion` act on."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from apic_gym._xla.precision import array_module

if TYPE_CHECKING:
    from apic_gym._core.task import Task


class Driven:
    """A hashable mask (N, d) of the driven coordinates: those that the control acts on.

    A task has one only if some of its coordinates are not driven. The mask sets the shape of the
    actions, so JAX must treat it as static, which needs a hash. `indices` holds the flat indices of
    the driven coordinates, in row-major order.
    """

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask
        self.indices = np.flatnonzero(mask)
        self._key = mask.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Driven) and self._key == other._key


def checked_flags(flags: Any) -> np.ndarray:
    """Check that a task's `driven` argument holds only booleans, and return a read-only copy.

    The integers 0 and 1 count as booleans too. The shape is not checked here.
    """
    try:
        given = np.array(flags)
    except ValueError:  # Rows of unequal length. The next check refuses the stand-in.
        given = np.array(None)
    if given.dtype.kind not in "biu" or not np.isin(given, (0, 1)).all():
        raise ValueError("driven must hold booleans only, in rows of equal length")
    given = given.astype(bool)
    given.flags.writeable = False
    return given


def as_driven(mask: np.ndarray) -> Driven | None:
    """Wrap a boolean mask (N, d) as a `Driven`, or return None if every coordinate is driven."""
    if not mask.any():
        raise ValueError("driven is false everywhere, so nothing could be steered: drive something")
    return None if mask.all() else Driven(mask)


def driven_of(task: "Task") -> Driven | None:
    """Return the task's mask of driven coordinates, or None if all coordinates are driven."""
    return vars(task)["_driven"]


def zero_undriven(task: "Task", v: Any) -> Any:
    """Return the batch v (N, d, B) with zeros on the coordinates that are not driven."""
    driven = driven_of(task)
    return v if driven is None else jnp.where(driven.mask[..., None], v, 0)


def expand_driven(task: "Task", rows: Any) -> Any:
    """Expand values (m, B) for the m driven coordinates to (N, d, B), with 0 on the others."""
    if (driven := driven_of(task)) is None:
        return rows.reshape(*task.shape, -1)
    # The row that each coordinate reads. An undriven one reads any valid row, and is then zeroed.
    indices = np.maximum(driven.mask.cumsum() - 1, 0).reshape(task.shape)
    return array_module(rows).where(driven.mask[..., None], rows[indices], 0)


def select_driven(task: "Task", batch: Any) -> Any:
    """Return the m driven coordinates of a batch (N, d, B), as (m, B)."""
    rows = batch.reshape(task.shape[0] * task.shape[1], batch.shape[-1])
    driven = driven_of(task)
    return rows if driven is None else rows[driven.indices]
