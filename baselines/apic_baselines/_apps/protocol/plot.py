"""A protocol as a picture: the paths on their landscape, and positions and controls over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from apic_baselines._apps.plots import plain
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import driven_mask
from apic_gym._interface.drawing import (
    Terrain,
    View,
    draw_medium,
    fit_view,
    quantities,
    sample_stop,
    sample_terrain,
)

_PATH, _TARGET, _AXES = "#d55e00", "#c2185b", ("#0072b2", "#d55e00", "#009e73")
_STREAM = "#7d8fa8"
_LAND = LinearSegmentedColormap.from_list("land", ["#4f7fb0", "#a9c9dd", "#f4f1e8"])
_MOST_LINES = 200


def draw_task(title: str, task: Task) -> Figure:
    """The landscape, with the start and the target."""
    view, starts = fit_view(task), Model(task).starts(np.random.default_rng(0), 1)
    figure = Figure(figsize=(6.5, 5.5), dpi=150, layout="constrained")
    figure.suptitle(plain(title), x=0.01, ha="left")
    draw = _draw_line if len(view.axes) == 1 else _draw_plane
    x = starts.reshape(1, 1, *task.shape)
    draw(figure.subplots(), task, view, sample_terrain(task, view), x)
    return figure


def draw_protocol(title: str, task: Task, played: Rollout) -> Figure:
    """Of more than two coordinates, the two with the furthest to go are shown."""
    view = fit_view(task, [played.positions])
    figure = Figure(figsize=(11, 5), dpi=150, layout="constrained")
    figure.suptitle(plain(title), x=0.01, ha="left")
    panels = figure.subplot_mosaic([["space", "position"], ["space", "control"]])
    n = played.lengths.max()
    x, u = _unwrapped(view, played.positions[:, : n + 1]), played.controls[:, :n]
    alike = _wind_alike(view, x)
    draw = _draw_line if len(view.axes) == 1 else _draw_plane
    draw(panels["space"], task, view, sample_terrain(task, view), x)

    times = task.dt * np.arange(n + 1)
    shown = [*view.axes, *([2] if view.camera else [view.heading] if view.heading else [])]
    is_driven = np.asarray(driven_mask(task).any(0))
    pushed = [axis for axis in shown if is_driven[axis]] or np.flatnonzero(is_driven)[:2].tolist()
    held = np.repeat(times, 2)[1:-1], np.repeat(u, 2, 1)  # A control lasts for its whole step.
    names = quantities(task)
    for name, titles, (t, values) in (
        ("position", names.axes, (times, x)),
        ("control", names.controls, held),
    ):
        axes = panels[name]
        for i, axis in enumerate(shown if name == "position" else pushed):
            curves = np.stack(np.broadcast_arrays(t[:, None], values[..., axis]), -1)
            colour = _AXES[shown.index(axis) if axis in shown else i]
            _draw_curves(axes, curves, curves[alike].mean(0), colour, _title(titles[axis]))
        axes.set(ylabel=name, xlim=(0, times[-1]))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    panels["position"].tick_params(labelbottom=False)
    if len(x) > 1:
        mean = "their mean" if alike.all() else f"the mean of the {alike.sum()} that wind alike"
        panels["position"].set_title(f"{len(x)} episodes, and {mean}", loc="left", size=10)
    panels["control"].set_xlabel(_title(names.time))
    return figure


def _unwrapped(view: View, x: np.ndarray) -> np.ndarray:
    """Episodes (E, n + 1, N, d) without jumps at a periodic seam, so that they have a mean."""
    first = x[:1, :1]
    moves = np.diff(x, axis=1, prepend=np.broadcast_to(first, x[:, :1].shape))
    return first + view.space.nearest(moves.astype(float), -1).cumsum(1)


def _wind_alike(view: View, x: np.ndarray) -> np.ndarray:
    """The episodes that go the commonest way round a periodic space. Others would blur a mean."""
    offsets = (x[:, -1] - x[0, -1]).mean(1)
    turns = np.round((offsets - view.space.nearest(offsets, -1)) / view.width, 2)
    _, ways, counts = np.unique(turns + 0.0, axis=0, return_inverse=True, return_counts=True)
    return ways.ravel() == counts.argmax()


def _on_the_plane(view: View, x: np.ndarray) -> np.ndarray:
    """Paths (..., n + 1, N, d) as they are seen, with a gap wherever one wraps."""
    wrapped = view.space.wrapped(x, -1)
    jumps = np.diff(view.project(wrapped - x), axis=-3, prepend=0)
    is_gap = np.abs(jumps).max(-1, keepdims=True) > 1e-3 * view.width
    return np.where(is_gap, np.nan, view.project(wrapped))


def _draw_curves(axes: Axes, curves: np.ndarray, mean: np.ndarray, colour: str, label: str) -> None:
    """Each particle's mean curve, over faint single ones. `curves` is (episodes, points, N, 2)."""
    curves = curves.swapaxes(1, 2)
    if len(curves) > 1:
        single = curves.reshape(-1, *curves.shape[2:])[:_MOST_LINES]
        alpha = min(0.3, 1.2 / len(single) ** 0.5)
        axes.add_collection(LineCollection(list(single), colors=colour, lw=0.5, alpha=alpha))
    means = mean.swapaxes(0, 1)[:_MOST_LINES]
    width = np.clip(2.2 / len(means) ** 0.4, 0.4, 1.8)
    axes.add_collection(LineCollection(list(means), colors=colour, lw=width, label=label, zorder=3))
    axes.autoscale_view()


def _draw_plane(axes: Axes, task: Task, view: View, terrain: Terrain | None, x: np.ndarray) -> None:
    if terrain:
        # Not round numbers: a contour at the height of a plateau would trace its ripples.
        levels = np.linspace(*terrain.limits, 22)[1:-1]
        shades = axes.contourf(*terrain.grid, terrain.heights, levels, cmap=_LAND, extend="both")
        axes.contour(
            *terrain.grid, terrain.heights, levels, colors="white", linewidths=0.3, linestyles="-"
        )
        ticks = [
            t for t in MaxNLocator(6).tick_values(*terrain.limits) if levels[0] <= t <= levels[-1]
        ]
        axes.figure.colorbar(shades, ax=axes, label=_name(terrain), shrink=0.8, ticks=ticks)
    draw_medium(axes, task, view, _STREAM, _TARGET)
    if x.shape[1] > 1:
        mean = x[_wind_alike(view, x)].mean(0)
        _draw_curves(axes, _on_the_plane(view, x), _on_the_plane(view, mean), _PATH, "path")
    start = view.project(view.space.wrapped(x[:, 0].mean(0), -1))
    axes.plot(*start.T, "o", mfc="white", mec="black", ms=5, label="start", zorder=4)
    for number, mark in enumerate(view.marks):
        points, label = view.project(mark.points), None if number else "target"
        if mark.kind == "circle":
            ring = Circle(points[0], mark.radius, fill=False, color=_TARGET, ls="--", label=label)
            axes.add_patch(ring)
        else:
            axes.plot(*points.T, "x", color="black", mew=1.8, ms=7, label=label, zorder=5)
    across, up = (_title(quantities(task).axes[axis]) for axis in view.axes)
    axes.set(xlim=view.bounds[0], ylim=view.bounds[1], xlabel=across, ylabel=up, aspect=1)
    if view.camera:  # Its axes are none of the task's.
        axes.set_axis_off()
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


def _draw_line(axes: Axes, task: Task, view: View, terrain: Terrain | None, x: np.ndarray) -> None:
    if terrain:
        axes.plot(terrain.grid[0], terrain.heights, color="#33475b")
        low, high = terrain.limits
        axes.set(ylim=(low - (high - low) / 10, high + (high - low) / 10), ylabel=_name(terrain))
    else:
        axes.set_yticks([])
    if region := sample_stop(task, view):
        look: dict[str, Any] = {"color": _TARGET, "alpha": 0.2, "lw": 0, "label": "stop"}
        axes.fill_between(
            region[0][0], 0, 1, region[1] > 0.5, transform=axes.get_xaxis_transform(), **look
        )
    goals = [mark.points + side * mark.radius for mark in view.marks for side in (-1, 1)]
    for label, places, colour in ("start", x[:, 0].mean(0), "grey"), ("target", goals, _TARGET):
        if len(places):
            across = axes.get_xaxis_transform()
            axes.vlines(np.unique(places), 0, 1, colour, "dashed", label=label, transform=across)
    axes.set(xlim=view.bounds[0], xlabel=_title(quantities(task).axes[0]))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _name(terrain: Terrain) -> str:
    return _title(f"{terrain.name} at the start" if terrain.later else terrain.name)


def _title(quantity: object) -> str:
    text = plain(str(quantity))
    return f" {text}" if text.startswith("_") else text  # A legend would skip it.
