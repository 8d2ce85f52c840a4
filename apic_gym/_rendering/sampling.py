"""Functions of one point, evaluated over a view."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from apic_gym._rendering.view import View

_PAIR_BUDGET = 3e8  # A function of all N particles may take N² operations at each point.


def mesh_over(view: View, resolution: int, work: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Each shown coordinate's values, and the points [y, x] there: as many as `work` allows."""
    side = int(np.clip((_PAIR_BUDGET / work) ** (1 / len(view.axes)), 16, resolution))
    grid = tuple(np.linspace(low, high, side) for low, high in view.bounds)
    return grid, view.embed(np.stack(np.meshgrid(*grid), -1))


def sampler(function: Callable[..., Any], work: int) -> Callable[..., np.ndarray]:
    """From `function(point, *others)` to its values at points (..., d), in bounded memory.

    They are NaN wherever they or the points are not finite.
    """
    compiled = jax.jit(lambda points, *others: jax.vmap(lambda p: function(p, *others))(points))

    def sample(points: np.ndarray, *others: Any) -> np.ndarray:
        rows = points.reshape(-1, points.shape[-1])
        size = int(np.clip(2**20 // work, 1, min(len(rows), 4096)))
        batches = np.resize(rows, (-(-len(rows) // size), size, rows.shape[1]))
        found = np.concatenate([np.asarray(compiled(batch, *others), float) for batch in batches])
        found = found[: len(rows)]
        found[~np.isfinite(found)] = found[np.isnan(rows).any(1)] = np.nan
        return found.reshape(*points.shape[:-1], *found.shape[1:])

    return sample
