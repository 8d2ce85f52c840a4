"""The wells and hills in a grid of heights."""

from collections.abc import Sequence

import numpy as np

from apic_gym._core.traits import Landmarks, joined

_MOST = (
    128  # Of each sign. Noisy heights have an extremum every few cells, and the least add nothing.
)
_HALF_WIDTH = np.sqrt(2 * np.log(2))  # Of a Gaussian at half its height, in standard deviations.
_NARROWEST = 0.45  # In cells: the width of the spline through one raised point.


def extrema(heights: np.ndarray, bounds: np.ndarray, periodic: Sequence[bool]) -> Landmarks:
    """The landmarks of heights indexed [x, y, z], where a periodic axis ends as it begins."""
    spacing = (bounds[:, 1] - bounds[:, 0]) / (np.array(heights.shape) - 1)
    heights = heights[tuple(slice(-1 if wraps else None) for wraps in periodic)]
    found = []
    for sign in 1, -1:
        turned = sign * heights
        for cell in _summits(turned, periodic):
            height, width = _extent(turned, cell, periodic, spacing)
            point = bounds[:, 0] + cell * spacing
            found.append(Landmarks(point[None], np.array([sign * height]), np.array([width])))
    return joined(found, heights.ndim)


def _summits(heights: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """The cells (M, d) of the highest and the sharpest summits. A plateau counts once."""
    from scipy import ndimage  # Slow to import, and seldom needed.

    modes = ["wrap" if wraps else "nearest" for wraps in periodic]
    is_top = heights == ndimage.maximum_filter(heights, 3, mode=modes)
    labels = ndimage.label(is_top, np.ones((3,) * heights.ndim))[0][is_top]
    cells = np.argwhere(is_top)
    middles = np.stack([np.bincount(labels, axis) for axis in cells.T], 1)[labels]
    offsets = np.abs(cells - middles / np.bincount(labels)[labels, None]).sum(1)
    order = np.lexsort([offsets, labels])
    cells = cells[order[np.unique(labels[order], return_index=True)[1]]]
    sharpness = -ndimage.laplace(heights, mode=modes)
    ranked = [np.argsort(-merit[*cells.T])[: _MOST // 2] for merit in (heights, sharpness)]
    return cells[np.union1d(*ranked)]


def _extent(
    heights: np.ndarray, cell: np.ndarray, periodic: Sequence[bool], spacing: np.ndarray
) -> tuple[float, float]:
    """A summit's height above the nearest dip along an axis, and its least width."""
    slopes = []
    for axis, wraps in enumerate(periodic):
        line, i = heights[*cell[:axis], :, *cell[axis + 1 :]], cell[axis]
        sides = (
            (np.roll(line, -i), np.roll(line[::-1], i + 1)) if wraps else (line[i:], line[i::-1])
        )
        for side in sides:
            drop = side[0] - side
            descent = drop[: np.argmax(np.append(np.diff(drop), -1) < 0) + 1]
            if descent[-1] > 0:
                slopes.append((descent, spacing[axis]))
    height = min((descent[-1] for descent, _ in slopes), default=0.0)

    def width(drop: np.ndarray, step: float) -> float:
        at_half_height = np.interp(height / 2, drop, range(len(drop))) / _HALF_WIDTH
        at_the_top = np.sqrt(height / (2 * drop[1])) if drop[1] else np.inf
        return step * max(min(at_half_height, at_the_top), _NARROWEST)

    return height, min((width(*slope) for slope in slopes), default=np.inf)
