"""The landscape that one particle feels, sampled over a view."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from apic_gym._core.fields import is_timed, terms
from apic_gym._core.part import Part
from apic_gym._core.task import Task
from apic_gym._core.types import Field
from apic_gym._parts.modifiers import Only
from apic_gym._rendering.network import carriers
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.sampling import mesh_over, sampler
from apic_gym._rendering.view import View, measured_bounds

Height: TypeAlias = Callable[..., jax.Array]  # Of one point (d,), the time, and all positions.

_MOMENTS = 9  # At which a landscape that changes is sampled for its range.
_LIVE_RESOLUTION = 128  # Of such a landscape, which is sampled again for every frame.
_ROUNDING = 1e-5  # Relative differences below this are single-precision noise.
_DWARFING = 30  # Heights this many times the low ground's relief would leave it a single colour.


class Terrain(NamedTuple):
    """Heights on a grid, in the layout that matplotlib's `contour` and `plot` take.

    Attributes:
        name: the title of the potential, or "running cost".
        grid: the values of each coordinate shown.
        heights: indexed [y, x], or [x] in one dimension, and NaN wherever they are not finite.
        limits: the range worth showing, which leaves out walls and singularities.
        edges: the bounds of each measured landscape on the axes shown, (len(grid), 2).
        later: if the heights change, from the time and the positions to those then.
    """

    name: str
    grid: tuple[np.ndarray, ...]
    heights: np.ndarray
    limits: tuple[float, float]
    edges: tuple[np.ndarray, ...] = ()
    later: Callable[[float, np.ndarray], np.ndarray] | None = None


def sample_terrain(task: Task, view: View, resolution: int = 300) -> Terrain | None:
    """Sample V without its interactions, or else q. Return None where both are flat."""
    climb = task.friction * task.max_control * view.width
    effort = task.control_weight * task.max_control**2
    energy = str(quantities(task).energy)
    fields = (energy, task.potential, climb), ("running cost", task.running_cost, effort)
    for name, field, steep in fields:
        height, work = _height(field, task, view)
        if height is None:
            continue
        changes = is_timed(field) or bool(carriers(task))
        grid, points = mesh_over(
            view, min(resolution, _LIVE_RESOLUTION) if changes else resolution, work
        )
        later = functools.partial(_heights, sampler(height, work), points)
        moments = np.linspace(0, task.horizon, _MOMENTS if changes else 1)
        heights = np.stack([later(t, view.start) for t in moments])
        if _varies(heights):
            ranges = [
                _limits(_surveyed(each, points, task), steep) for each in heights if _varies(each)
            ]
            limits = (np.min(ranges), np.max(ranges)) if ranges else _limits(heights, steep)
            edges = tuple(bounds[list(view.axes)] for bounds in measured_bounds(task))
            return Terrain(name, grid, heights[0], limits, edges, later if changes else None)
    return None


def _heights(
    sample: Callable[..., np.ndarray], points: np.ndarray, t: float, x: np.ndarray
) -> np.ndarray:
    return sample(points, np.float32(t), x.astype(np.float32))


def _height(field: Field, task: Task, view: View) -> tuple[Height | None, int]:
    """The sum of a field's one-body terms, and the work of evaluating it at a point."""

    def is_felt(part: Part) -> bool:
        holds_wells = isinstance(part, Only) and {*(part.particles or [-1])} <= {*carriers(task)}
        return not (part.traits().interaction or holds_wells)

    found = [(f, *_one_body(part, task, view)) for f, part in terms(field) if is_felt(part)]
    if not found:
        return None, 1

    def height(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return sum((factor * f(p, t, x) for factor, f, _ in found), jnp.zeros(()))

    return height, max(work for *_, work in found)


def _one_body(part: Part, task: Task, view: View) -> tuple[Height, int]:
    """Any function is drawn as the energy of each particle when all of them move as one.

    That takes out interactions. It is quickest to ask for one particle alone, if the function
    allows that. Failing that they share one point, or keep their start's shape if they repel.
    """
    n = task.shape[0]

    def alone(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return (part._alone(x) or part)._call(p[None], t)

    def together(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return part._call(jnp.broadcast_to(p, task.shape), t) / n

    if n == 1 or part._alone(view.start) is not None:
        return alone, 1
    low, high = view.bounds.T
    probes = view.embed(np.random.default_rng(0).uniform(low, high, (32, len(view.axes))))
    reference = _heights(sampler(together, n * n), probes, task.horizon / 2, view.start)
    try:
        single = _heights(sampler(alone, 1), probes, task.horizon / 2, view.start)
    except Exception:  # The user's function needs all N rows, and may say so in any way.
        single = np.full(len(probes), np.nan)
    gap = (single - reference)[np.isfinite(single - reference)]
    size = np.abs(np.nan_to_num(reference)).max()
    if np.isfinite(single).any() and (len(gap) == 0 or np.ptp(gap) <= 10 * _ROUNDING * size):
        return alone, 1
    if _varies(reference):
        return together, n * n
    shape = (view.start - view.start.mean(0)).astype(np.float32)
    return lambda p, t, x: part._call(p + shape, t) / n, n * n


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
