"""The mask of driven coordinates, which are those that the control and the noise act on."""

from typing import Any

import numpy as np


class Driven:
    """A hashable mask (N, d) of the driven coordinates, for a task in which some are not driven.

    The mask sets the shape of the actions, so JAX must treat it as static, which needs a hash.

    Attributes:
        indices: the flat indices of the driven coordinates, in row-major order.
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
    """Check that a task's `driven` argument holds only booleans, and return a read-only copy."""
    try:
        given = np.array(flags)
    except ValueError:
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
