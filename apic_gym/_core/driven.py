"""Which coordinates get a kick."""

from typing import Any

import numpy as np


class Driven:
    """A mask (N, d) that leaves some out. It sets the shape of actions, so JAX takes it as static.

    Attributes:
        indices: of the driven coordinates, in row-major order.
    """

    def __init__(self, mask: np.ndarray) -> None:
        self.mask, self.indices, self._key = mask, np.flatnonzero(mask), mask.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Driven) and self._key == other._key


def checked_flags(flags: Any) -> np.ndarray:
    """A read-only copy of booleans."""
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
    """None if all are."""
    if not mask.any():
        raise ValueError("driven is false everywhere, so nothing could be steered: drive something")
    return None if mask.all() else Driven(mask)
