"""Draw the flow, the stopping region and the boundaries of the space over the landscape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from apic_gym._core.fields import depends_on_time
from apic_gym._core.part import as_part
from apic_gym._core.spaces import Curved
from apic_gym._core.task import Task
from apic_gym._core.terms import terms
from apic_gym._rendering.appearance import single_particle_field
from apic_gym._rendering.sampling import mesh_over, sampler
from apic_gym._rendering.view import View

# Averaging the flow over this many evenly spaced headings cancels a swimmer's own velocity.
_N_HEADINGS = 4
# A flow slower than this fraction of `max_control` is rounding noise, and is not drawn.
_NEGLIGIBLE_SPEED = 1e-5


class SampledFlow(NamedTuple):
    """A flow sampled on a grid that covers a view.

    Attributes:
        grid: the grid's values of each displayed coordinate.
        at: maps a time to the velocities on the grid, indexed [y, x, component].
    """

    grid: tuple[np.ndarray, ...]
    at: Callable[[float], np.ndarray]


def sample_flow(task: Task, view: View, resolution: int) -> SampledFlow | None:
    """Sample the flow that carries a particle, leaving out the particle's self-propulsion.

    The grid covers the region shown by `view`, with up to `resolution` points on each side.
    Self-propulsion is cancelled by averaging the velocity over evenly spaced headings. Return None
    if the task has no flow or only one dimension.
    """
    if task.flow is None or len(view.axes) == 1:
        return None
    start = view.start.astype(np.float32)
    n = task.shape[0]
    flow_terms = [(*term, single_particle_field(term.part, start)) for term in terms(task.flow)]
    point_cost = 1 if all(one_body is not None for *_, one_body in flow_terms) else n * n

    def velocity(p: jax.Array, t: jax.Array) -> jax.Array:
        """Return the velocity at the point p (d,) and time t.

        `one_body` is a term of the flow in a form that takes a single particle. Where it is None,
        the term is evaluated with all particles at p, and their velocities are averaged.
        """

        def evaluate(part: Any, one_body: Any) -> jax.Array:
            if one_body is None:
                return part._call(jnp.broadcast_to(p, task.shape), t).mean(0)
            return one_body._call(p[None], t)[0]

        return sum((factor * evaluate(*forms) for factor, *forms in flow_terms), jnp.zeros_like(p))

    grid, points = mesh_over(view, resolution, point_cost)
    sample = sampler(velocity, point_cost)
    points = np.stack([points] * (1 if view.heading is None else _N_HEADINGS))
    if view.heading is not None:
        points[..., view.heading] = np.arange(_N_HEADINGS)[:, None, None] * 2 * np.pi / _N_HEADINGS
    return SampledFlow(grid, lambda t: view.project(sample(points, np.float32(t)).mean(0)))


def draw_flow_and_boundaries(axes: Axes, task: Task, view: View, lines: str, target: str) -> None:
    """Draw streamlines, the stopping region and the boundaries of the space on 2-D axes.

    `lines` is the colour of the streamlines and boundaries, and `target` that of the stopping
    region. A time-dependent flow is not drawn here, because each frame shows it with arrows.
    """
    if not depends_on_time(task.flow) and (flow := sample_flow(task, view, 64)):
        _draw_streamlines(axes, task, flow, lines)
    if (region := sample_stop(task, view)) and np.ptp(region[1]):
        grid, indicator = region
        axes.contourf(*grid, indicator, [0.5, 1.5], colors=target, alpha=0.3, zorder=2)
        axes.contour(*grid, indicator, [0.5], colors=target, linewidths=1.4, zorder=2)
    for line, ends in zip((axes.axvline, axes.axhline), view.periodic_bounds, strict=True):
        for end in ends[np.isfinite(ends)]:
            line(end, color=lines, ls=(0, (4, 4)), lw=1, zorder=2)
    if isinstance(task.space, Curved) and task.shape[1] == 2:
        grid, points = mesh_over(view, 200, 1)
        axes.contour(*grid, sampler(task.space.level, 1)(points), [0], colors=lines, linewidths=2)


def sample_stop(task: Task, view: View) -> tuple[tuple[np.ndarray, ...], np.ndarray] | None:
    """Sample the region in which an episode ends early, or return None if the task has none.

    Return the coordinates of a grid over the view, and a slightly blurred indicator on that grid.
    The indicator is near 1 at points where the episode would stop if all particles were there, and
    near 0 elsewhere.
    """
    if task.stop is None:
        return None
    from scipy.ndimage import gaussian_filter

    stop = as_part(task.stop)
    point_cost = task.shape[0] ** 2
    grid, points = mesh_over(view, 400, point_cost)
    is_inside = sampler(lambda p: stop(jnp.broadcast_to(p, task.shape)), point_cost)(points) > 0
    return grid, gaussian_filter(is_inside.astype(float), 1.2)  # Smooth the jagged border.


def _draw_streamlines(axes: Axes, task: Task, flow: SampledFlow, colour: str) -> None:
    """Draw the streamlines of a steady flow, with thicker lines where it is faster.

    Nothing is drawn if the flow is so slow everywhere that it is only rounding noise.
    """
    velocities = flow.at(0.0)
    speeds = np.linalg.norm(np.nan_to_num(velocities), axis=-1)
    if speeds.max() > _NEGLIGIBLE_SPEED * task.max_control:
        widths = 0.3 + 0.9 * np.minimum(speeds / np.quantile(speeds[speeds > 0], 0.9), 1)
        u, v = np.moveaxis(velocities, -1, 0)
        line_style: dict[str, Any] = {
            "color": colour,
            "linewidth": widths,
            "arrowsize": 0.8,
            "zorder": 1,
        }
        axes.streamplot(flow.grid[0], flow.grid[1], u, v, density=1.1, **line_style)
