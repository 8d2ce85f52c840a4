"""Zeros that a program wrote for cells that it never reached, told from a minimum at zero."""

import numpy as np

# From a minimum, the first step reaches 1/4 of the height two steps away in a parabola, and 1/2 in
# a cusp. From a cell that was filled with zero, it reaches about all of it.
_ABRUPT = 0.75
_NOISE = 0.05  # Of the greatest height. Noise around a minimum makes steps of any shape below this.


def zeros_behind_cliffs(heights: np.ndarray) -> np.ndarray:
    """Mark each patch of zeros from which the heights mostly rise in a jump, and not gradually."""
    is_zero, finite = heights == 0, heights[np.isfinite(heights)]
    if is_zero.sum() < 2 or finite.min() < 0:  # A lone zero is the minimum that sets the offset.
        return np.zeros_like(is_zero)
    from scipy.ndimage import label

    patches, count = label(is_zero)
    votes = np.zeros(count + 1)
    for axis in range(heights.ndim):
        for direction in 1, -1:
            rows, owners = (np.moveaxis(a, axis, 0)[::direction] for a in (heights, patches))
            near, far, owners = rows[1:-1], rows[2:], owners[:-2]
            is_border = (owners > 0) & (near > 0) & (far > 0) & np.isfinite(near + far)
            is_cliff = near > np.maximum(_ABRUPT * far, _NOISE * finite.max())
            np.add.at(votes, owners[is_border], np.where(is_cliff[is_border], 1, -1))
    return votes[patches] > 0
