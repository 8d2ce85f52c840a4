"""The two deepest basins of a landscape, and the way from one to the other."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from apic_gym._interface.support import Survey

_MOST_CELLS = 250_000  # The search takes about a second on so many. A finer grid is thinned.
_STRAIGHTNESS = 0.1  # Crossing the whole grid counts as climbing this share of its heights.


class Crossing(NamedTuple):
    """From the deepest basin to the next.

    Attributes:
        has_two_basins: if not, the target is the lowest place at some distance.
        summit: the highest height on the way.
        climb: the sum of all ascents on the way.
        length: of the way.
        distance: in a straight line, across a periodic seam if that is shorter.
    """

    start: np.ndarray
    target: np.ndarray
    has_two_basins: bool
    summit: float
    climb: float
    length: float
    distance: float


def find_crossing(survey: Survey, ripple: float) -> Crossing:
    """A dip counts as a basin if it is deeper than `ripple`, or half as deep as any other."""
    heights, points, periods = _cells(survey)
    a, b = _neighbours(heights.shape, survey.periodic)
    heights, points = heights.ravel() - heights.min(), points.reshape(heights.size, -1)

    def distances(i: np.ndarray | int, j: np.ndarray | int) -> np.ndarray:
        offsets = np.abs(points[i] - points[j])
        return np.linalg.norm(np.minimum(offsets, periods - offsets), axis=-1)

    start = int(heights.argmin())
    away = distances(np.arange(len(heights)), start)
    depths = _spill_levels(heights, a, b, start) - heights
    has_two_basins = bool(depths.max() > 1e-3 * min(ripple, heights.max()))
    is_candidate = (
        depths >= min(ripple, depths.max() / 2) if has_two_basins else away >= away.max() / 2
    )
    target = int(np.where(is_candidate, heights, np.inf).argmin())

    toll = _STRAIGHTNESS * (heights.max() or 1) * distances(a, b) / away.max()
    costs = _graph(np.maximum(heights[b] - heights[a], 0) + toll, a, b)
    before, way = csgraph.dijkstra(costs, indices=start, return_predecessors=True)[1], [target]
    while way[-1] != start:
        way.append(before[way[-1]])
    cells = np.array(way[::-1])
    return Crossing(
        start=points[start],
        target=points[target],
        has_two_basins=has_two_basins,
        summit=float(heights[cells].max() + survey.heights.min()),
        climb=float(np.maximum(np.diff(heights[cells]), 0).sum()),
        length=float(distances(cells[1:], cells[:-1]).sum()),
        distance=float(away[target]),
    )


def _cells(survey: Survey) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Heights indexed [x, y, z], their places, and each axis's period, which may be infinite."""
    heights = survey.heights.T
    stride = int(np.ceil((heights.size / _MOST_CELLS) ** (1 / heights.ndim)))
    cuts = tuple(slice(0, -1 if wraps else None, stride) for wraps in survey.periodic)
    axes = [
        np.linspace(low, high, n)[cut]
        for (low, high), n, cut in zip(survey.bounds, heights.shape, cuts, strict=True)
    ]
    periods = np.where(survey.periodic, np.ptp(survey.bounds, axis=1), np.inf)
    return heights[cuts], np.stack(np.meshgrid(*axes, indexing="ij"), -1), periods


def _neighbours(
    shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of cells that touch. Corners count, or a slanted valley would be pits."""
    cells = np.indices(shape).reshape(len(shape), -1)
    sizes, pairs = np.array(shape)[:, None], []
    wraps = np.array(periodic)[:, None] & (sizes > 2)
    for step in np.indices((3,) * len(shape)).reshape(len(shape), -1).T - 1:
        moved = cells + step[:, None]
        is_inside = (wraps | ((moved >= 0) & (moved < sizes))).all(0) & step.any()
        others = np.ravel_multi_index(tuple(moved[:, is_inside]), shape, "wrap")
        pairs.append(np.stack([np.flatnonzero(is_inside), others]))
    a, b = np.concatenate(pairs, 1)
    return a, b


def _graph(weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> sparse.csr_matrix:
    return sparse.csr_matrix((weights, (a, b)))


def _spill_levels(heights: np.ndarray, a: np.ndarray, b: np.ndarray, start: int) -> np.ndarray:
    """How high water must rise at the start to reach each cell."""
    sills = np.maximum(heights[a], heights[b]) + (heights.max() or 1)  # A zero would be no edge.
    tree = csgraph.minimum_spanning_tree(_graph(sills, a, b))
    order, parents = csgraph.breadth_first_order(tree, start, directed=False)
    levels = heights.copy()
    for cell in order[1:]:
        levels[cell] = max(levels[cell], levels[parents[cell]])
    return levels
