"""What lies over the landscape: the flow, the stopping region, and the shape of the space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from apic_gym._core.fields import is_timed, terms
from apic_gym._core.part import as_part
from apic_gym._core.spaces import Curved
from apic_gym._core.task import Task
from apic_gym._rendering.sampling import mesh_over, sampler
from apic_gym._rendering.view import View

_HEADINGS = 4  # Over these, a swimmer's own velocity averages to nothing.
_STILL = 1e-5  # Of `max_control`: a slower flow is rounding.


class Current(NamedTuple):
    """A flow over a view: its points' shown coordinates, and its velocities [y, x, 2] at a time."""

    grid: tuple[np.ndarray, ...]
    at: Callable[[float], np.ndarray]


def sample_flow(task: Task, view: View, resolution: int) -> Current | None:
    """The flow that carries a particle, without any swimming of its own."""
    if task.flow is None or len(view.axes) == 1:
        return None
    start, n = view.start.astype(np.float32), task.shape[0]
    found = [(factor, part, part._alone(start)) for factor, part in terms(task.flow)]
    work = 1 if all(alone is not None for *_, alone in found) else n * n

    def velocity(p: jax.Array, t: jax.Array) -> jax.Array:
        def of(part: Any, alone: Any) -> jax.Array:
            if alone is None:
                return part._call(jnp.broadcast_to(p, task.shape), t).mean(0)
            return alone._call(p[None], t)[0]

        return sum((factor * of(*both) for factor, *both in found), jnp.zeros_like(p))

    (grid, points), sample = mesh_over(view, resolution, work), sampler(velocity, work)
    points = np.stack([points] * (1 if view.heading is None else _HEADINGS))
    if view.heading is not None:
        points[..., view.heading] = np.arange(_HEADINGS)[:, None, None] * 2 * np.pi / _HEADINGS
    return Current(grid, lambda t: view.project(sample(points, np.float32(t)).mean(0)))


def draw_medium(axes: Axes, task: Task, view: View, lines: str, target: str) -> None:
    """Draw on a plane, in two colours. A flow that changes is left to the frames."""
    if not is_timed(task.flow) and (current := sample_flow(task, view, 64)):
        _draw_streamlines(axes, task, current, lines)
    if (region := sample_stop(task, view)) and np.ptp(region[1]):
        axes.contourf(*region[0], region[1], [0.5, 1.5], colors=target, alpha=0.3, zorder=2)
        axes.contour(*region[0], region[1], [0.5], colors=target, linewidths=1.4, zorder=2)
    for line, ends in zip((axes.axvline, axes.axhline), view.box, strict=True):
        for end in ends[np.isfinite(ends)]:
            line(end, color=lines, ls=(0, (4, 4)), lw=1, zorder=2)
    if isinstance(task.space, Curved) and task.shape[1] == 2:
        grid, points = mesh_over(view, 200, 1)
        axes.contour(*grid, sampler(task.space.level, 1)(points), [0], colors=lines, linewidths=2)


def sample_stop(task: Task, view: View) -> tuple[tuple[np.ndarray, ...], np.ndarray] | None:
    """A grid, and near 1 where the task stops once all particles are there."""
    if task.stop is None:
        return None
    from scipy.ndimage import gaussian_filter

    stop, work = as_part(task.stop), task.shape[0] ** 2
    grid, points = mesh_over(view, 400, work)
    holds = sampler(lambda p: stop(jnp.broadcast_to(p, task.shape)), work)(points) > 0
    return grid, gaussian_filter(holds.astype(float), 1.2)  # Or the border would be jagged.


def _draw_streamlines(axes: Axes, task: Task, current: Current, colour: str) -> None:
    velocities = current.at(0.0)
    speeds = np.linalg.norm(np.nan_to_num(velocities), axis=-1)
    if speeds.max() > _STILL * task.max_control:
        widths = 0.3 + 0.9 * np.minimum(speeds / np.quantile(speeds[speeds > 0], 0.9), 1)
        u, v = np.moveaxis(velocities, -1, 0)
        look: dict[str, Any] = {"color": colour, "linewidth": widths, "arrowsize": 0.8, "zorder": 1}
        axes.streamplot(current.grid[0], current.grid[1], u, v, density=1.1, **look)
