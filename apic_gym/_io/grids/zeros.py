"""Telling a true minimum at zero from zeros that a program wrote for cells it never sampled."""

import numpy as np

# A rise is a jump if the height one cell from a zero exceeds this fraction of the height two cells
# from it. That ratio is 1/4 at a parabolic minimum, 1/2 at a cusp, and about 1 at a placeholder.
_JUMP_RATIO = 0.75
# A jump must also exceed this fraction of the greatest height, since smaller ones may be noise.
_NOISE_FRACTION = 0.05


def find_placeholder_zeros(heights: np.ndarray) -> np.ndarray:
    """Return a mask of the zeros in `heights` that are probably placeholders for missing data.

    Heights rise gradually from a true minimum, but jump at the edge of an unsampled region. So a
    connected patch of zeros is marked if the heights jump along most of its border.
    """
    is_zero, finite = heights == 0, heights[np.isfinite(heights)]
    if is_zero.sum() < 2 or finite.min() < 0:  # A lone zero is the minimum that sets the offset.
        return np.zeros_like(is_zero)
    from scipy.ndimage import label

    patches, count = label(is_zero)
    votes = np.zeros(count + 1)
    for axis in range(heights.ndim):
        for direction in 1, -1:
            rows, patch_ids = (np.moveaxis(a, axis, 0)[::direction] for a in (heights, patches))
            near, far, patch_ids = rows[1:-1], rows[2:], patch_ids[:-2]
            is_border = (patch_ids > 0) & (near > 0) & (far > 0) & np.isfinite(near + far)
            is_jump = near > np.maximum(_JUMP_RATIO * far, _NOISE_FRACTION * finite.max())
            np.add.at(votes, patch_ids[is_border], np.where(is_jump[is_border], 1, -1))
    return votes[patches] > 0
