"""Evaluate functions of one point on a grid that covers a view."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from apic_gym._rendering.view import View

# The most operations to spend on one grid. A function of all N particles may take N² operations at
# each point, so its grid has to be coarser.
_OPERATION_BUDGET = 3e8


def mesh_over(
    view: View, resolution: int, point_cost: int
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return a regular grid over the region that a picture shows.

    The results are a tuple with the grid's values of each displayed coordinate, and the grid's
    points in all d coordinates of the task, indexed [y, x, d], or [x, d] in one dimension.

    The grid has `resolution` points on each side, or as few as 16 if `point_cost`, the number of
    operations needed at each point, would exceed the budget.
    """
    side = int(np.clip((_OPERATION_BUDGET / point_cost) ** (1 / len(view.axes)), 16, resolution))
    grid = tuple(np.linspace(low, high, side) for low, high in view.bounds)
    return grid, view.embed(np.stack(np.meshgrid(*grid), -1))


def sampler(function: Callable[..., Any], point_cost: int) -> Callable[..., np.ndarray]:
    """Compile `function(point, *others)` into a function that takes an array of points (..., d).

    The points are evaluated in batches, whose size falls with `point_cost`, the number of
    operations at each point, so that memory stays bounded. The result is NaN wherever the value is
    not finite or the point is NaN.
    """
    compiled = jax.jit(lambda points, *others: jax.vmap(lambda p: function(p, *others))(points))

    def sample(points: np.ndarray, *others: Any) -> np.ndarray:
        rows = points.reshape(-1, points.shape[-1])
        size = int(np.clip(2**20 // point_cost, 1, min(len(rows), 4096)))
        # Pad the last batch by repeating points, so that only one shape is compiled.
        batches = np.resize(rows, (-(-len(rows) // size), size, rows.shape[1]))
        values = np.concatenate([np.asarray(compiled(batch, *others), float) for batch in batches])
        values = values[: len(rows)]
        values[~np.isfinite(values)] = np.nan
        values[np.isnan(rows).any(1)] = np.nan
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    return sample
