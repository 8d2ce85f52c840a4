"""The landscape that one particle feels, sampled over a view."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from apic_gym._core.part import Part, terms
from apic_gym._core.task import Task
from apic_gym._core.types import Field
from apic_gym._rendering.view import View, measured_bounds

Height: TypeAlias = Callable[[jax.Array], jax.Array]  # From one point (d,) to a scalar.

_PAIR_BUDGET = 3e8  # A function of all N particles may take N² operations at each point.
_ROUNDING = 1e-5  # Relative differences below this are single-precision noise.
_DWARFING = 30  # Heights this many times the low ground's relief would leave it a single colour.


class Terrain(NamedTuple):
    """Heights on a grid, in the layout that matplotlib's `contour` and `plot` take.

    Attributes:
        name: "potential" or "running cost".
        grid: the values of each coordinate shown.
        heights: indexed [y, x], or [x] in one dimension, and NaN wherever they are not finite.
        limits: the range worth showing, which leaves out walls and singularities.
        edges: the bounds of each measured landscape on the axes shown, (len(grid), 2).
    """

    name: str
    grid: tuple[np.ndarray, ...]
    heights: np.ndarray
    limits: tuple[float, float]
    edges: tuple[np.ndarray, ...] = ()


def sample_terrain(task: Task, view: View, resolution: int = 300) -> Terrain | None:
    """Sample V without its interactions, or else q. Return None where both are flat."""
    climb = task.friction * task.max_control * view.width
    effort = task.control_weight * task.max_control**2
    fields = ("potential", task.potential, climb), ("running cost", task.running_cost, effort)
    for name, field, steep in fields:
        height, work = _height(field, task, view)
        if height is None:
            continue
        side = int(np.clip((_PAIR_BUDGET / work) ** (1 / len(view.axes)), 16, resolution))
        grid = tuple(np.linspace(low, high, side) for low, high in view.bounds)
        points = _embed(view, np.stack(np.meshgrid(*grid), -1))
        heights = _evaluate(height, points, work)
        if _varies(heights):
            limits = _limits(_surveyed(heights, points, task), steep)
            edges = tuple(bounds[list(view.axes)] for bounds in measured_bounds(task))
            return Terrain(name, grid, heights, limits, edges)
    return None


def _height(field: Field, task: Task, view: View) -> tuple[Height | None, int]:
    """The sum of a field's one-body terms, and the work of evaluating it at a point."""
    found = [
        (factor, *_one_body(part, task, view))
        for factor, part in terms(field)
        if not part.traits().interaction
    ]
    if not found:
        return None, 1

    def height(p: jax.Array) -> jax.Array:
        return sum((factor * f(p) for factor, f, _ in found), jnp.zeros(()))

    return height, max(work for *_, work in found)


def _one_body(part: Part, task: Task, view: View) -> tuple[Height, int]:
    """Any function is drawn as the energy of each particle when all of them move as one.

    That takes out interactions. It is quickest to ask for one particle alone, if the function
    allows that. Failing that they share one point, or keep their start's shape if they repel.
    """
    n = task.shape[0]

    def alone(p: jax.Array) -> jax.Array:
        return part(p[None])

    def together(p: jax.Array) -> jax.Array:
        return part(jnp.broadcast_to(p, task.shape)) / n

    if n == 1 or part.traits().landscape:
        return alone, 1
    low, high = view.bounds.T
    shown = np.random.default_rng(0).uniform(low, high, (32, len(view.axes)))
    probes = _embed(view, shown)
    reference = _evaluate(together, probes, n * n)
    try:
        single = _evaluate(alone, probes, 1)
    except Exception:  # The user's function needs all N rows, and may say so in any way.
        single = np.full(len(probes), np.nan)
    gap = (single - reference)[np.isfinite(single - reference)]
    size = np.abs(np.nan_to_num(reference)).max()
    if np.isfinite(single).any() and (len(gap) == 0 or np.ptp(gap) <= 10 * _ROUNDING * size):
        return alone, 1
    if _varies(reference):
        return together, n * n
    shape = (view.start - view.start.mean(0)).astype(np.float32)
    return lambda p: part(p + shape) / n, n * n


def _embed(view: View, shown: np.ndarray) -> np.ndarray:
    points = np.tile(view.centre.astype(np.float32), (*shown.shape[:-1], 1))
    points[..., list(view.axes)] = shown
    return points


def _evaluate(height: Height, points: np.ndarray, work: int) -> np.ndarray:
    """Heights at points (..., d), in batches that bound the memory."""
    rows = points.reshape(-1, points.shape[-1])
    size = int(np.clip(2**20 // work, 1, min(len(rows), 4096)))
    batches = np.resize(rows, (-(-len(rows) // size), size, rows.shape[1]))
    compiled = jax.jit(jax.vmap(height))
    heights = np.concatenate([np.asarray(compiled(batch), float) for batch in batches])
    heights[~np.isfinite(heights)] = np.nan
    return heights[: len(rows)].reshape(points.shape[:-1])


def _varies(heights: np.ndarray) -> bool:
    finite = heights[np.isfinite(heights)]
    return len(finite) > 0 and np.ptp(finite) > max(_ROUNDING * np.abs(finite).max(), 1e-30)


def _surveyed(heights: np.ndarray, points: np.ndarray, task: Task) -> np.ndarray:
    """The heights, with NaN for the walls beyond the edges of measured landscapes."""
    inside = heights.copy()
    for low, high in (bounds.T for bounds in measured_bounds(task)):
        inside[((points < low) | (points > high)).any(-1)] = np.nan
    return inside if _varies(inside) else heights


def _summits(heights: np.ndarray) -> np.ndarray:
    """The heights of the points that lie above their neighbours along every axis."""
    padded, above = np.pad(heights, 1, constant_values=np.nan), np.ones(heights.shape, bool)
    for axis in range(heights.ndim):
        before, after = (np.roll(padded, s, axis)[(np.s_[1:-1],) * heights.ndim] for s in (1, -1))
        above &= (heights > before) & (heights >= after)
    return heights[above]


def _limits(heights: np.ndarray, steep: float) -> tuple[float, float]:
    """The full range, but for tails that dwarf both the low ground and a height of `steep`."""
    finite = heights[np.isfinite(heights)]
    floor, ground = np.quantile(finite, [0.1, 0.25])
    tame = finite[np.abs(finite - ground) <= max(steep, _DWARFING * (ground - floor))]
    low, high = tame.min(), tame.max()
    lower, upper = np.quantile(tame, [0.03, 0.9])
    # The foot of a smooth wall is tame too, but would still take most of the colours.
    if low > finite.min() and lower - low > upper - lower:
        low = lower
    if high - upper > upper - lower:
        summits = _summits(heights)  # Unlike a wall or a pole, a hill has its top in sight.
        high = upper if high < finite.max() else summits.max(initial=upper)
    if not _varies(np.array([low, high])):  # Flat ground between the walls.
        low, high = max(finite.min(), ground - steep), min(finite.max(), ground + steep)
    return (float(low), float(high)) if low < high else (finite.min(), finite.max())
