"""Weighted points that stand for standard normal noise, to average a smooth function over it."""

import itertools

import numpy as np

# For each number of coordinates, the Gauss-Hermite points on each axis. Their product is exact for
# polynomials up to degree 9 or 5.
_POINTS = {1: 5, 2: 3, 3: 3}


def normal_cubature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return weights (K,) and points (K, size).

    Beyond three coordinates a product would have too many points, so they lie on the axes. That is
    exact up to degree 3, and for the fourth power of each coordinate.
    """
    if size not in _POINTS:
        points = 3**0.5 * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        return np.array([1 - size / 3] + [1 / 6] * 2 * size), points
    points, weights = np.polynomial.hermite_e.hermegauss(_POINTS[size])
    chosen = np.array([*itertools.product(range(len(points)), repeat=size)])
    return (weights / weights.sum())[chosen].prod(1), points[chosen]
