"""Find the two deepest basins of a gridded landscape, and a low path between them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from apic_gym._parts.height_grids import PreparedGrid

_MAX_CELLS = 250_000  # Searching this many takes about a second. A finer grid is subsampled.
# This keeps the path short: crossing the whole grid costs as much as climbing this fraction of the
# range of heights.
_LENGTH_PENALTY = 0.1


class Crossing(NamedTuple):
    """A path on the grid from the deepest basin to the second deepest.

    Attributes:
        start, target: the positions of the path's ends, (d,).
        has_two_basins: whether there is a second basin. If not, the target is the lowest cell that
            is at least half as far from the start as the furthest cell.
        summit: the greatest height on the path.
        climb: the sum of all ascents along the path.
        length: the length of the path.
        distance: the straight distance between the ends, across a periodic boundary if shorter.
    """

    start: np.ndarray
    target: np.ndarray
    has_two_basins: bool
    summit: float
    climb: float
    length: float
    distance: float


def find_crossing(survey: PreparedGrid, min_depth: float) -> Crossing:
    """Find a path with little climbing from the global minimum to the next lowest basin.

    `survey` is the landscape's grid of heights. A cell's depth is how far a path from that cell
    must rise to reach the global minimum. The target is the lowest cell whose depth is at least
    `min_depth`, or at least half of the greatest depth. This skips shallow dips, which are only
    roughness. If there is no second basin, the target is the lowest cell that is at least half as
    far from the start as the furthest cell.
    """
    heights, points, periods = _grid_cells(survey)
    a, b = _neighbours(heights.shape, survey.periodic)  # Cell a[i] is adjacent to cell b[i].
    heights, points = heights.ravel() - heights.min(), points.reshape(heights.size, -1)

    def distances(i: np.ndarray | int, j: np.ndarray | int) -> np.ndarray:
        offsets = np.abs(points[i] - points[j])
        return np.linalg.norm(np.minimum(offsets, periods - offsets), axis=-1)

    start = int(heights.argmin())
    from_start = distances(np.arange(len(heights)), start)
    depths = _spill_levels(heights, a, b, start) - heights
    has_two_basins = bool(depths.max() > 1e-3 * min(min_depth, heights.max()))
    is_candidate = (
        depths >= min(min_depth, depths.max() / 2)
        if has_two_basins
        else from_start >= from_start.max() / 2
    )
    target = int(np.where(is_candidate, heights, np.inf).argmin())

    # A step costs its ascent, plus a small penalty on its length that keeps the path short.
    length_costs = _LENGTH_PENALTY * (heights.max() or 1) * distances(a, b) / from_start.max()
    costs = _graph(np.maximum(heights[b] - heights[a], 0) + length_costs, a, b)
    _, predecessors = csgraph.dijkstra(costs, indices=start, return_predecessors=True)
    path = [target]
    while path[-1] != start:
        path.append(predecessors[path[-1]])
    cells = np.array(path[::-1])
    return Crossing(
        start=points[start],
        target=points[target],
        has_two_basins=has_two_basins,
        summit=float(heights[cells].max() + survey.heights.min()),
        climb=float(np.maximum(np.diff(heights[cells]), 0).sum()),
        length=float(distances(cells[1:], cells[:-1]).sum()),
        distance=float(from_start[target]),
    )


def _grid_cells(survey: PreparedGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the grid's heights indexed [x, y, z], the cells' positions, and each axis's period.

    A very fine grid is subsampled. A periodic axis drops its last point, which repeats the first.
    The period of any other axis is infinite.
    """
    heights = survey.heights.T
    stride = int(np.ceil((heights.size / _MAX_CELLS) ** (1 / heights.ndim)))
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
    """Return flat indices (a, b) of all ordered pairs of adjacent cells.

    Diagonal neighbours count too. Otherwise a diagonal valley would look like a chain of pits.
    """
    cells = np.indices(shape).reshape(len(shape), -1)
    sizes = np.array(shape)[:, None]
    pairs = []
    # On an axis of two cells, wrapping around would list the same pair twice.
    wraps = np.array(periodic)[:, None] & (sizes > 2)
    # Each step moves by -1, 0 or 1 along every axis.
    for step in np.indices((3,) * len(shape)).reshape(len(shape), -1).T - 1:
        moved = cells + step[:, None]
        is_inside = (wraps | ((moved >= 0) & (moved < sizes))).all(0) & step.any()
        others = np.ravel_multi_index(tuple(moved[:, is_inside]), shape, "wrap")
        pairs.append(np.stack([np.flatnonzero(is_inside), others]))
    a, b = np.concatenate(pairs, 1)
    return a, b


def _graph(weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> sparse.csr_matrix:
    """Return the adjacency matrix of the graph with edges from cells `a` to cells `b`."""
    return sparse.csr_matrix((weights, (a, b)))


def _spill_levels(heights: np.ndarray, a: np.ndarray, b: np.ndarray, start: int) -> np.ndarray:
    """Return, for each cell, the level to which water at `start` must rise to reach it.

    This is the greatest height on the best (minimax) path to the cell, and that path lies in the
    minimum spanning tree. `a` and `b` list the pairs of adjacent cells.
    """
    # Shift the weights above zero, because SciPy treats a zero weight as a missing edge.
    edge_heights = np.maximum(heights[a], heights[b]) + (heights.max() or 1)
    tree = csgraph.minimum_spanning_tree(_graph(edge_heights, a, b))
    order, parents = csgraph.breadth_first_order(tree, start, directed=False)
    levels = heights.copy()
    for cell in order[1:]:
        levels[cell] = max(levels[cell], levels[parents[cell]])
    return levels
