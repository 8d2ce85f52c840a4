"""Sample the landscape that a single particle feels, for the background of a picture."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.fields import depends_on_time
from apic_gym._core.part import Part
from apic_gym._core.task import Task
from apic_gym._core.terms import terms
from apic_gym._core.types import Field
from apic_gym._parts.modifiers import Only
from apic_gym._rendering.appearance import carriers, measured_bounds, single_particle_field
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.sampling import mesh_over, sampler
from apic_gym._rendering.view import View

# A height as a function of one point (d,), the time, and all particles' positions (N, d).
Height: TypeAlias = Callable[..., jax.Array]

_N_SAMPLE_TIMES = 9  # A changing landscape is sampled at this many times to find its colour range.
# The grid size for a changing landscape, which is sampled again for every frame.
_CHANGING_RESOLUTION = 128
_ROUNDING = 1e-5  # Relative differences below this are single-precision noise.
# A height is an outlier beyond this many times the spread of the low heights. Including it in the
# colour range would leave the low ground a single colour.
_OUTLIER_RATIO = 30
_TRAP_QUANTILE = (
    0.55  # The share of the view over which a controlled landscape is within its range.
)


class Terrain(NamedTuple):
    """A landscape sampled on a grid, in the layout that matplotlib's `contour` and `plot` take.

    Attributes:
        name: the title of the potential, or "running cost".
        grid: the grid's values of each displayed coordinate.
        heights: indexed [y, x], or [x] in one dimension, and NaN wherever they are not finite.
        limits: the range of heights to display, which leaves out walls and singularities.
        edges: the bounds of each measured landscape on the displayed axes, (len(grid), 2).
        later: for a landscape that changes, a function from the time, the particles' positions and
            any parameters λ to the heights at that moment. Otherwise None.
    """

    name: str
    grid: tuple[np.ndarray, ...]
    heights: np.ndarray
    limits: tuple[float, float]
    edges: tuple[np.ndarray, ...] = ()
    later: Callable[..., np.ndarray] | None = None


def sample_terrain(
    task: Task, view: View, resolution: int = 300, actions: Sequence[np.ndarray] = ()
) -> Terrain | None:
    """Sample the potential, without interactions between particles, on a grid over the view.

    If the potential is flat, sample the running cost instead. Return None if both are flat.

    The grid has up to `resolution` points on each side. A landscape that changes is returned as it
    is at the start, with a function to sample it later and a colour range for the whole episode.
    The energy of a `PotentialControl` counts as a part of the potential. Its range is that under
    the `actions` (steps, m) of some episodes, or else under a linear ramp.
    """
    # These scales keep relevant heights in the colour range: the energy that full control can climb
    # across the view, and the order of magnitude of full control's cost per unit of time.
    climb = task.friction * task.max_control * view.width
    effort = (task.control_weight or 1) * task.max_control**2
    energy = str(quantities(task).energy)
    if potential_control_of(task):
        return _controlled_terrain(task, view, min(resolution, _CHANGING_RESOLUTION), actions)
    fields = (energy, task.potential, climb), ("running cost", task.running_cost, effort)
    for name, field, control_scale in fields:
        height, point_cost = _height_function(field, task, view)
        if height is None:
            continue
        changes = depends_on_time(field) or bool(carriers(task))
        side = min(resolution, _CHANGING_RESOLUTION) if changes else resolution
        grid, points = mesh_over(view, side, point_cost)
        heights_at = functools.partial(_evaluate, sampler(height, point_cost), points)
        times = np.linspace(0, task.horizon, _N_SAMPLE_TIMES if changes else 1)
        heights = np.stack([heights_at(t, view.start) for t in times])
        if _varies(heights):
            ranges = [
                _colour_limits(_mask_walls(each, points, task), control_scale)
                for each in heights
                if _varies(each)
            ]
            if ranges:
                limits = np.min(ranges), np.max(ranges)
            else:  # The landscape is flat at each time, but its level changes.
                limits = _colour_limits(heights, control_scale)
            edges = tuple(bounds[list(view.axes)] for bounds in measured_bounds(task))
            return Terrain(name, grid, heights[0], limits, edges, heights_at if changes else None)
    return None


def _controlled_terrain(
    task: Task, view: View, side: int, actions: Sequence[np.ndarray]
) -> Terrain:
    """Sample the potential together with the energy of the task's `PotentialControl`."""
    actuator, n = potential_control_of(task), task.shape[0]
    fixed, point_cost = _height_function(task.potential, task, view)
    # The energy may act on only some particles, and the landscape is that of one of them.
    scattered = view.start + view.width * np.random.default_rng(0).normal(0, 0.1, task.shape)
    slopes = jax.grad(actuator.energy)(scattered, actuator._parameters(0.3))
    n_held = max(int(np.any(slopes, 1).sum()), 1)

    def height(p: jax.Array, t: jax.Array, x: jax.Array, parameters: jax.Array) -> jax.Array:
        controlled = actuator.energy(jnp.broadcast_to(p, task.shape), parameters) / n_held
        return controlled + (fixed(p, t, x) if fixed else 0.0)

    point_cost = max(point_cost, n * n)
    grid, points = mesh_over(view, side * (3 if len(view.axes) == 1 else 1), point_cost)
    heights_at = functools.partial(_evaluate, sampler(height, point_cost), points)
    moments = [(0.0, actuator.initial), (task.horizon, actuator.final)]
    for plan in actions or [actuator._ramp(task.n_steps)]:
        steps = np.linspace(0, len(plan) - 1, _N_SAMPLE_TIMES).astype(int)
        moments += [(task.dt * k, actuator._parameters(plan[k])) for k in steps]
    heights = np.stack([heights_at(t, view.start, parameters) for t, parameters in moments])
    heights_shown = np.stack([_mask_walls(each, points, task) for each in heights])
    edges = tuple(bounds[list(view.axes)] for bounds in measured_bounds(task))
    name, limits = str(quantities(task).energy), _trap_limits(heights_shown)
    return Terrain(name, grid, heights[0], limits, edges, heights_at)


def _trap_limits(heights: np.ndarray) -> tuple[float, float]:
    """Return a range for landscapes (moments, …) that holds each one's lower part and its hills.

    A trap's walls rise without limit, and would otherwise flatten everything else.
    """
    rows = heights.reshape(len(heights), -1)
    low, high = np.nanmin(rows), np.nanquantile(rows, _TRAP_QUANTILE, 1).max()
    high = max(high, *(_peak_heights(each).max(initial=high) for each in heights))
    return float(low), float(high if high > low else low + 1)


def _evaluate(sample: Callable[..., np.ndarray], points: np.ndarray, *others: Any) -> np.ndarray:
    """Call a sampled `Height` at `points`, with its other arguments in single precision."""
    return sample(points, *(np.asarray(each, np.float32) for each in others))


def _height_function(field: Field, task: Task, view: View) -> tuple[Height | None, int]:
    """Return the landscape that one particle feels from a potential or cost, and its expense.

    The landscape is a function of a point (d,), the time and all particles' positions (N, d). The
    expense is the rough number of operations at one point.

    Interactions between particles are left out, and so are terms that act only on particles that
    are the centres of wells. The function is None if no term remains.
    """

    def is_shown(part: Part) -> bool:
        particles = part.particles if isinstance(part, Only) else None
        if particles and set(particles) <= set(carriers(task)):
            return False
        return not part.traits().interaction

    found = [
        (factor, *_single_particle_height(part, task, view))
        for factor, part in terms(field)
        if is_shown(part)
    ]
    if not found:
        return None, 1

    def height(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return sum((factor * f(p, t, x) for factor, f, _ in found), jnp.zeros(()))

    return height, max(point_cost for *_, point_cost in found)


def _single_particle_height(part: Part, task: Task, view: View) -> tuple[Height, int]:
    """Return the landscape that one particle feels from `part`, and the operations per point.

    `part` is one term of a potential or cost, and takes all N particles. Its landscape is the
    energy per particle when all particles move together, which keeps their interactions constant.
    The first of these ways that works is used:

    1. Call the part with a single particle. This is the cheapest, and is done if the part is known
       to support it, or if at random test points it agrees with way 2 up to a constant.
    2. Place all particles at the same point, unless that gives flat or infinite heights, as it does
       when they repel each other.
    3. Move the particles rigidly, in the arrangement that they have at the start.
    """
    n = task.shape[0]

    def single_particle(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return (single_particle_field(part, x) or part)._call(p[None], t)

    def all_at_point(p: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return part._call(jnp.broadcast_to(p, task.shape), t) / n

    if n == 1 or single_particle_field(part, view.start) is not None:
        return single_particle, 1
    low, high = view.bounds.T
    probes = view.embed(np.random.default_rng(0).uniform(low, high, (32, len(view.axes))))
    reference = _evaluate(sampler(all_at_point, n * n), probes, task.horizon / 2, view.start)
    try:
        single = _evaluate(sampler(single_particle, 1), probes, task.horizon / 2, view.start)
    except Exception:  # A user's function that needs all N particles can raise anything.
        single = np.full(len(probes), np.nan)
    difference = (single - reference)[np.isfinite(single - reference)]
    size = np.abs(np.nan_to_num(reference)).max()
    is_constant = len(difference) == 0 or np.ptp(difference) <= 10 * _ROUNDING * size
    if np.isfinite(single).any() and is_constant:
        return single_particle, 1
    if _varies(reference):
        return all_at_point, n * n
    arrangement = (view.start - view.start.mean(0)).astype(np.float32)
    return lambda p, t, x: part._call(p + arrangement, t) / n, n * n


def _varies(heights: np.ndarray) -> bool:
    """Return whether the finite heights differ by more than single-precision rounding."""
    finite = heights[np.isfinite(heights)]
    return len(finite) > 0 and np.ptp(finite) > max(_ROUNDING * np.abs(finite).max(), 1e-30)


def _mask_walls(heights: np.ndarray, points: np.ndarray, task: Task) -> np.ndarray:
    """Return the heights with NaN outside any measured landscape's grid, to leave out its walls.

    A landscape from measured data has an artificial, rising wall around its grid. `points` (..., d)
    holds the position of each height. If the remaining heights would be flat, return all heights
    unchanged.
    """
    inside = heights.copy()
    for low, high in (bounds.T for bounds in measured_bounds(task)):
        inside[((points < low) | (points > high)).any(-1)] = np.nan
    return inside if _varies(inside) else heights


def _peak_heights(heights: np.ndarray) -> np.ndarray:
    """Return the heights of the interior grid points that are maxima along every axis."""
    padded = np.pad(heights, 1, constant_values=np.nan)
    above = np.ones(heights.shape, bool)
    for axis in range(heights.ndim):
        before, after = (np.roll(padded, s, axis)[(np.s_[1:-1],) * heights.ndim] for s in (1, -1))
        above &= (heights > before) & (heights >= after)
    return heights[above]


def _colour_limits(heights: np.ndarray, control_scale: float) -> tuple[float, float]:
    """Return the range of heights for the colour map, leaving out steep walls and singularities.

    A height is left out as an outlier if its distance from the lower quartile exceeds both
    `control_scale` (a height difference that the control can overcome) and a large multiple of the
    spread of the low heights.
    """
    finite = heights[np.isfinite(heights)]
    decile, quartile = np.quantile(finite, [0.1, 0.25])
    threshold = max(control_scale, _OUTLIER_RATIO * (quartile - decile))
    inliers = finite[np.abs(finite - quartile) <= threshold]
    low, high = inliers.min(), inliers.max()
    lower, upper = np.quantile(inliers, [0.03, 0.9])
    # The lower part of a smooth wall is no outlier, but would still take up most of the colour
    # range. So also cut off a tail that is longer than the bulk of the heights.
    if low > finite.min() and lower - low > upper - lower:
        low = lower
    if high - upper > upper - lower:
        # Keep hills, which unlike walls and singularities have a maximum within the view.
        peaks = _peak_heights(heights)
        high = upper if high < finite.max() else peaks.max(initial=upper)
    if not _varies(np.array([low, high])):  # The landscape is flat between its walls.
        low = max(finite.min(), quartile - control_scale)
        high = min(finite.max(), quartile + control_scale)
    return (float(low), float(high)) if low < high else (finite.min(), finite.max())
