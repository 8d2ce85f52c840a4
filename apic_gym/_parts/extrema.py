"""Find the wells and hills in a grid of heights, to declare them as a landscape's landmarks."""

from collections.abc import Sequence

import numpy as np

from apic_gym._core.traits import Landmarks, concatenate_landmarks

# Keep at most this many hills, and as many wells. Noisy heights have an extremum every few cells,
# and the smallest of them do not matter.
_MAX_PEAKS = 128
# The half width at half maximum of a Gaussian, in standard deviations.
_HALF_WIDTH = np.sqrt(2 * np.log(2))
# The width, in grid steps, of the spline through a single raised point. No peak is narrower.
_MIN_WIDTH = 0.45


def find_extrema(heights: np.ndarray, bounds: np.ndarray, periodic: Sequence[bool]) -> Landmarks:
    """Return the position, height and width of the main hills and wells of a grid.

    `heights` is indexed [x, y, z], and `bounds` (d, 2) holds the ends of each axis. On a periodic
    axis, the last point must be a copy of the first.

    A hill's height is measured from its surroundings, and a well's height is negative.
    """
    spacing = (bounds[:, 1] - bounds[:, 0]) / (np.array(heights.shape) - 1)
    heights = heights[tuple(slice(-1 if wraps else None) for wraps in periodic)]
    found = []
    for sign in 1, -1:
        signed = sign * heights
        for cell in _find_peaks(signed, periodic):
            height, width = _measure_peak(signed, cell, periodic, spacing)
            point = bounds[:, 0] + cell * spacing
            found.append(Landmarks(point[None], np.array([sign * height]), np.array([width])))
    return concatenate_landmarks(found, heights.ndim)


def _find_peaks(heights: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """Return the grid indices (M, d) of the highest and of the sharpest local maxima.

    Up to `_MAX_PEAKS` are returned: half chosen by height, and half by the negative Laplacian. A
    plateau of equal heights counts as one maximum, at the cell nearest to its middle.
    """
    from scipy import ndimage  # Slow to import, and seldom needed.

    modes = ["wrap" if wraps else "nearest" for wraps in periodic]
    is_top = heights == ndimage.maximum_filter(heights, 3, mode=modes)
    labels = ndimage.label(is_top, np.ones((3,) * heights.ndim))[0][is_top]
    cells = np.argwhere(is_top)
    # Each connected plateau has one label. Keep the cell nearest to its centroid.
    index_sums = np.stack([np.bincount(labels, axis) for axis in cells.T], 1)[labels]
    offsets = np.abs(cells - index_sums / np.bincount(labels)[labels, None]).sum(1)
    order = np.lexsort([offsets, labels])
    cells = cells[order[np.unique(labels[order], return_index=True)[1]]]
    sharpness = -ndimage.laplace(heights, mode=modes)
    ranked = [np.argsort(-score[*cells.T])[: _MAX_PEAKS // 2] for score in (heights, sharpness)]
    return cells[np.union1d(*ranked)]


def _measure_peak(
    heights: np.ndarray, cell: np.ndarray, periodic: Sequence[bool], spacing: np.ndarray
) -> tuple[float, float]:
    """Return the height and the width of the peak at the grid index `cell`.

    The grid is followed downhill from the peak, both ways along each axis, until the heights rise
    again. The peak's height is the smallest of these drops. Its width is the standard deviation of
    a Gaussian as narrow as the steepest side, in the units of `spacing`. If no side descends, the
    result is (0, inf).
    """
    descents = []
    for axis, wraps in enumerate(periodic):
        line = heights[*cell[:axis], :, *cell[axis + 1 :]]
        i = cell[axis]
        sides = (
            (np.roll(line, -i), np.roll(line[::-1], i + 1)) if wraps else (line[i:], line[i::-1])
        )
        for side in sides:
            drop = side[0] - side
            descent = drop[: np.argmax(np.append(np.diff(drop), -1) < 0) + 1]
            if descent[-1] > 0:
                descents.append((descent, spacing[axis]))
    height = min((descent[-1] for descent, _ in descents), default=0.0)

    def width(drop: np.ndarray, step: float) -> float:
        """Return the lesser of a side's widths from its half maximum and from its curvature."""
        from_half_maximum = np.interp(height / 2, drop, range(len(drop))) / _HALF_WIDTH
        from_curvature = np.sqrt(height / (2 * drop[1])) if drop[1] else np.inf
        return step * max(min(from_half_maximum, from_curvature), _MIN_WIDTH)

    return height, min((width(*side) for side in descents), default=np.inf)
