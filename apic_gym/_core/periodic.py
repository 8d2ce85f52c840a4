"""Offsets and paths on periodic axes, for NumPy's arrays and JAX's.

`periods` broadcasts against the positions. It is 0 on an axis that does not wrap, or None if no
axis does.
"""

from typing import Any

import numpy as np


def inverse_periods(periods: Any) -> Any:
    """Return 1/periods, with 0 on the axes that do not wrap."""
    return (periods > 0) / (periods + (periods == 0))


def minimum_image(offsets: Any, periods: Any) -> Any:
    """Return the shortest offsets that are equivalent to `offsets`."""
    if periods is None:
        return offsets
    whole_periods = (offsets * inverse_periods(periods)).round()
    return (offsets - periods * whole_periods).astype(offsets.dtype)


def unwrap(paths: np.ndarray, periods: Any, origin: np.ndarray, axis: int) -> np.ndarray:
    """Remove the jumps at periodic boundaries from paths whose time runs along `axis`.

    Each path begins at the image of its first point that is nearest to `origin`.
    """
    origin = np.broadcast_to(origin, paths.take([0], axis).shape)
    moves = np.diff(paths.astype(float), axis=axis, prepend=origin)
    return origin + minimum_image(moves, periods).cumsum(axis)
