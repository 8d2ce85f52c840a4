"""Interpolation across the cells of a grid that have no value."""

from collections.abc import Sequence

import numpy as np

_TOLERANCE = 1e-10  # Of the iterative solver: far below the single precision of the envs.


def interpolated(values: np.ndarray, ticks: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Fill the NaN cells of a grid indexed [z, y, x], whose coordinates `ticks` lists x first.

    A plane is fitted to the known values. In each gap, the deviation from that plane is the mean of
    its neighbours' (Laplace's equation). So a linear field is restored exactly, even at an edge,
    and a wide gap does not overshoot as a spline would.
    """
    from scipy.sparse import coo_array, csgraph, linalg  # Slow to import, and seldom needed.

    is_gap = np.isnan(values).ravel()
    axes = ticks[::-1] or [np.arange(n) for n in values.shape]
    mesh = np.meshgrid(*((axis - axis[0]) / (np.ptp(axis) or 1) for axis in axes), indexing="ij")
    points = np.stack(mesh, -1).reshape(values.size, -1)
    points -= points[~is_gap].mean(0)
    known = values.ravel()[~is_gap]
    plane = known.mean() + points @ np.linalg.lstsq(points[~is_gap], known - known.mean())[0]

    index = np.arange(values.size).reshape(values.shape)
    lines = [np.moveaxis(index, axis, 0) for axis in range(values.ndim)]
    pairs = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in lines])
    pairs = pairs[:, is_gap[pairs].any(0)]
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (values.size, values.size))
    laplacian = csgraph.laplacian(links + links.T).tocsr()[is_gap]
    pull = -laplacian[:, ~is_gap] @ (known - plane[~is_gap])
    if values.ndim < 3:
        deviation = linalg.spsolve(laplacian[:, is_gap], pull)
    else:  # In a volume, the factors of a direct solver would take too much memory.
        deviation = linalg.cg(laplacian[:, is_gap], pull, rtol=_TOLERANCE)[0]
    filled = values.flatten()
    filled[is_gap] = plane[is_gap] + deviation
    return filled.reshape(values.shape)
