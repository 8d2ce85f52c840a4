"""Find the pairs of particles that are close together in a task's start positions.

SciPy is imported inside the functions, because it is slow to import and seldom needed.
"""

import numpy as np

from apic_gym._core.spaces import Space, periods_of


def near_pairs(x: np.ndarray, cutoff: float, space: Space) -> np.ndarray:
    """Return the sorted index pairs i < j, (pairs, 2), of the particles within `cutoff`.

    x holds the positions, (N, d). In a periodic `space`, distances are to the nearest image.
    """
    from scipy.spatial import KDTree

    periods = periods_of(space, x.shape[1])
    if periods.any():
        # SciPy needs positions in [0, period). One modulo rounds a tiny negative number up to the
        # period itself, so it is applied twice.
        lengths = np.where(periods > 0, periods, 1)
        x = np.where(periods > 0, x % lengths % lengths, x)
    tree = KDTree(x, boxsize=periods if periods.any() else None)
    pairs = tree.query_pairs(cutoff, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])].astype(np.int32)


def count_near_pairs(x: np.ndarray, cutoff: float | None, limit: int) -> int:
    """Count the pairs within `cutoff`, only as exactly as is needed to compare with `limit`.

    x holds the positions, (N, d). Without a cutoff, or if even all N(N − 1)/2 pairs do not exceed
    the limit, return that number without counting. Otherwise counting stops soon after the count
    exceeds the limit, so the result may then be too low. Periodic boundaries are ignored.
    """
    pairs = len(x) * (len(x) - 1) // 2
    if cutoff is None or pairs <= limit:
        return pairs
    from scipy.spatial import KDTree

    tree = KDTree(x)
    neighbours = 0  # Counts each pair twice, once from each particle.
    # Query in chunks, so that the loop can stop early.
    for chunk in np.array_split(x, -(-len(x) // 256)):
        neighbours += int(np.sum(tree.query_ball_point(chunk, cutoff, return_length=True) - 1))
        if neighbours // 2 > limit:
            break
    return neighbours // 2
