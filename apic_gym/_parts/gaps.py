"""Interpolation across the cells of a grid that have no value."""

from collections.abc import Sequence

import numpy as np

# The relative tolerance of the iterative solver, far below the envs' single precision.
_TOLERANCE = 1e-10


def fill_gaps(values: np.ndarray, ticks: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Return a copy of a grid, indexed [z, y, x], with its NaN cells filled by interpolation.

    `ticks` lists the coordinates along each axis, x first. Without it the spacing is taken as even.

    A plane is fitted to the known values. In each missing cell, the deviation from that plane is
    the mean of the deviations in the neighbouring cells (Laplace's equation). A linear field is
    therefore restored exactly, even at an edge, and a wide gap does not overshoot as a spline
    would.
    """
    from scipy.sparse import coo_array, csgraph, linalg  # Slow to import, and seldom needed.

    is_gap = np.isnan(values).ravel()
    axes = ticks[::-1] or [np.arange(n) for n in values.shape]
    mesh = np.meshgrid(*((axis - axis[0]) / (np.ptp(axis) or 1) for axis in axes), indexing="ij")
    points = np.stack(mesh, -1).reshape(values.size, -1)
    points -= points[~is_gap].mean(0)
    known = values.ravel()[~is_gap]
    plane = known.mean() + points @ np.linalg.lstsq(points[~is_gap], known - known.mean())[0]

    # Build the graph Laplacian from the pairs of adjacent cells that touch a gap.
    index = np.arange(values.size).reshape(values.shape)
    lines = [np.moveaxis(index, axis, 0) for axis in range(values.ndim)]
    pairs = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in lines])
    pairs = pairs[:, is_gap[pairs].any(0)]
    adjacency = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (values.size, values.size))
    laplacian = csgraph.laplacian(adjacency + adjacency.T).tocsr()[is_gap]
    right_side = -laplacian[:, ~is_gap] @ (known - plane[~is_gap])
    if values.ndim < 3:
        deviation = linalg.spsolve(laplacian[:, is_gap], right_side)
    else:  # In a volume, the factors of a direct solver would take too much memory.
        deviation = linalg.cg(laplacian[:, is_gap], right_side, rtol=_TOLERANCE)[0]
    filled = values.flatten()
    filled[is_gap] = plane[is_gap] + deviation
    return filled.reshape(values.shape)
