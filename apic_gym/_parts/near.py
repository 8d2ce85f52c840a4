"""Which pairs are near at the start. SciPy is slow to import, and seldom needed."""

import numpy as np

from apic_gym._core.spaces import Space, periods_of


def near_pairs(x: np.ndarray, cutoff: float, space: Space) -> np.ndarray:
    """The pairs i < j within `cutoff`, in order."""
    from scipy.spatial import KDTree

    periods = periods_of(space, x.shape[1])
    if periods.any():  # SciPy's box starts at 0. A tiny negative number wraps to its upper end.
        lengths = np.where(periods > 0, periods, 1)
        x = np.where(periods > 0, x % lengths % lengths, x)
    tree = KDTree(x, boxsize=periods if periods.any() else None)
    pairs = tree.query_pairs(cutoff, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])].astype(np.int32)


def count_near(x: np.ndarray, cutoff: float | None, enough: int) -> int:
    """At least how many pairs are within `cutoff`, unless that is surely below `enough`."""
    pairs = len(x) * (len(x) - 1) // 2
    if cutoff is None or pairs <= enough:
        return pairs
    from scipy.spatial import KDTree

    tree, ends = KDTree(x), 0
    for some in np.array_split(x, -(-len(x) // 256)):  # A few at a time, so as to stop early.
        ends += int(np.sum(tree.query_ball_point(some, cutoff, return_length=True) - 1))
        if ends // 2 > enough:
            break
    return ends // 2
