"""Maps of the optimal cost-to-go and of the optimal control."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from apic_baselines._apps.plots import escape_mathtext
from apic_baselines._apps.protocol.feedback import FeedbackLaw
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number
from apic_gym._interface.drawing import TaskMap, quantities

_POINTS = 97
_ARROW_STRIDE = 6
# Black arrows show on all of these.
_LIGHT_COLOURS = LinearSegmentedColormap.from_list("control", ["#fffdf0", "#fed976", "#f4693c"])
_TIMES = 0.0, 0.5, 0.85  # As fractions of the typical episode's duration.
# Costs and controls grow without bound away from the paths. Colours saturate at this quantile.
_COLOUR_QUANTILE = 0.97


def draw_maps(title: str, law: FeedbackLaw, typical: np.ndarray) -> Figure:
    """Draw the cost-to-go and the control, with one `typical` episode, (steps + 1, N·d).

    In one coordinate the maps span time and position. Otherwise they show a plane at three times,
    with any further coordinates where the typical episode has them.
    """
    size = typical.shape[1]
    rows = 1 + law.is_exact
    shape, inches = ((1, rows), (5.5 * rows, 4.2)) if size == 1 else ((rows, 3), (13, 3.7 * rows))
    figure = Figure(figsize=inches, dpi=150, layout="constrained")
    panels = figure.subplots(*shape, squeeze=False, sharex=True, sharey=True)
    title += ", with the other coordinates as in the episode shown" * (size > 2)
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    if size == 1:
        _draw_line(panels[0], law, typical)
    else:
        for column, fraction in zip(panels.T, _TIMES, strict=True):
            _draw_plane(column, law, typical, int(fraction * (len(typical) - 1)))
    return figure


def _draw_line(panels: Any, law: FeedbackLaw, typical: np.ndarray) -> None:
    task, names = law.task, quantities(law.task)
    x = np.linspace(law.box[0], law.box[1], 4 * _POINTS)
    steps = np.unique(np.linspace(0, task.n_steps - 1, 2 * _POINTS).astype(int))
    control, costs = (np.array(each) for each in zip(*(law.at(k, x) for k in steps), strict=True))
    grid = task.dt * steps, x[:, 0]
    if law.is_exact:
        _draw_field(panels[0], grid, costs.T, "cost to go", "viridis")
    _draw_field(panels[-1], grid, control[..., 0].T, names.controls[0], "RdBu_r", is_signed=True)
    path = _without_jumps(law, typical)[:, 0]
    for axes in panels:
        _draw_path(axes, task.dt * np.arange(len(typical)), path)
        axes.set(xlabel=TaskMap.label(names.time), ylabel=TaskMap.label(names.axes[0]))
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)


def _draw_plane(panels: Any, law: FeedbackLaw, typical: np.ndarray, k: int) -> None:
    task, names = law.task, quantities(law.task)
    plane = _plane_of(task)
    grid = np.linspace(law.box[0, plane], law.box[1, plane], _POINTS).T
    x = np.tile(typical[k].astype(float), (_POINTS, _POINTS, 1))
    x[..., plane] = np.stack(np.meshgrid(*grid), -1)
    control, costs = law.at(k, x)
    if law.is_exact:
        _draw_field(panels[0], grid, costs, "cost to go", "viridis")
    driven = TaskInfo(task).driven.ravel()
    if driven[plane].any():
        sizes = np.linalg.norm(control[..., plane], axis=-1)
        _draw_field(panels[-1], grid, sizes, "size of the control", _LIGHT_COLOURS)
        few = slice(_ARROW_STRIDE // 2, None, _ARROW_STRIDE)
        arrows = control[few, few][..., plane] / np.maximum(sizes[few, few, None], 1e-30)
        style = {"angles": "xy", "pivot": "mid", "scale": 26, "color": "black"}
        panels[-1].quiver(grid[0, few], grid[1, few], *np.moveaxis(arrows, -1, 0), **style)
    else:  # The control acts on another coordinate, such as a swimmer's heading.
        index = int(driven.argmax())
        label = names.controls[index % task.shape[1]]
        _draw_field(panels[-1], grid, control[..., index], label, "RdBu_r", is_signed=True)
    for axes in panels:
        _draw_path(axes, *_without_jumps(law, typical)[:, plane].T)
        axes.plot(*typical[k, plane], "o", mfc="white", mec="black", ms=6, zorder=5)
        axes.set(xlabel=_name(task, plane[0]), ylabel=_name(task, plane[1]))
        axes.label_outer()
    time = names.time.of(format_number(k * task.dt, 3))
    panels[0].set_title(TaskMap.label(f"{names.time.name} {time}"), loc="left", size=10)
    if not k:
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False, fontsize=9)


def _plane_of(task: Task) -> list[int]:
    """Return the two flat coordinates to show: the first driven particle's, if it has two."""
    n_particles, dimension = task.shape
    first = int(TaskInfo(task).driven.any(1).argmax()) * dimension
    return [first, first + 1] if dimension > 1 else sorted([first, (first + 1) % n_particles])


def _name(task: Task, coordinate: int) -> str:
    particle, axis = divmod(coordinate, task.shape[1])
    return TaskMap.label(quantities(task).axes[axis]) + f" of particle {particle}" * (
        task.shape[0] > 1
    )


def _without_jumps(law: FeedbackLaw, path: np.ndarray) -> np.ndarray:
    """Return the path with NaN wherever it crosses a periodic boundary, which breaks its line."""
    steps = np.abs(np.diff(path, axis=0, prepend=path[:1]))
    return np.where((law.periods > 0) & (steps > law.periods / 2), np.nan, path)


def _draw_path(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(x, y, color="white", lw=2.4, scalex=False, scaley=False, zorder=3)
    axes.plot(x, y, "k", lw=1, scalex=False, scaley=False, zorder=4, label="a typical episode")


def _draw_field(
    axes: Axes, grid: Any, values: np.ndarray, label: object, colours: Any, is_signed: bool = False
) -> None:
    finite = np.append(values[np.isfinite(values)], values.flat[0])
    high = np.nanquantile(np.abs(finite) if is_signed else finite, _COLOUR_QUANTILE)
    low = -high if is_signed else np.nanmin(finite)
    mesh = axes.pcolormesh(*grid, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
    extend = "both" if is_signed else "max"
    axes.figure.colorbar(mesh, ax=axes, label=TaskMap.label(label), extend=extend, shrink=0.9)
    axes.set(xlim=(grid[0][0], grid[0][-1]), ylim=(grid[1][0], grid[1][-1]))
