"""Plot a protocol: the paths on their landscape, and the positions and controls over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from apic_baselines._apps.plots import escape_mathtext
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import TaskInfo, periodic
from apic_gym._interface.drawing import (
    Terrain,
    View,
    draw_flow_and_boundaries,
    fit_view,
    quantities,
    sample_stop,
    sample_terrain,
)

_PATH_COLOUR = "#d55e00"
_TARGET_COLOUR = "#c2185b"
_AXIS_COLOURS = ("#0072b2", "#d55e00", "#009e73")
_FLOW_COLOUR = "#7d8fa8"
_LANDSCAPE_CMAP = LinearSegmentedColormap.from_list("land", ["#4f7fb0", "#a9c9dd", "#f4f1e8"])
_MAX_LINES = 200


def draw_task(title: str, task: Task) -> Figure:
    """Draw a task's landscape, with its start and its target."""
    view = fit_view(task)
    starts = Model(task).starts(np.random.default_rng(0), 1)
    figure = Figure(figsize=(6.5, 5.5), dpi=150, layout="constrained")
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    draw = _draw_landscape_1d if len(view.axes) == 1 else _draw_landscape_2d
    x = starts.reshape(1, 1, *task.shape)
    draw(figure.subplots(), task, view, sample_terrain(task, view), x)
    return figure


def draw_protocol(title: str, task: Task, played: Rollout) -> Figure:
    """Draw the episodes' paths on the landscape, beside their positions and controls over time.

    If the task has more than two coordinates, the plot shows the two that have the furthest to go.
    """
    view = fit_view(task, [played.positions])
    figure = Figure(figsize=(11, 5), dpi=150, layout="constrained")
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    panels = figure.subplot_mosaic([["space", "position"], ["space", "control"]])
    n = played.lengths.max()
    x = _unwrap(task, played.positions[:, : n + 1])
    u = played.controls[:, :n]
    same_winding = _common_winding_mask(view, x)
    draw = _draw_landscape_1d if len(view.axes) == 1 else _draw_landscape_2d
    draw(panels["space"], task, view, sample_terrain(task, view), x)

    times = task.dt * np.arange(n + 1)
    shown = list(view.axes)
    if view.camera:  # The particles are on a surface in 3D, so plot the third coordinate too.
        shown.append(2)
    elif view.heading:
        shown.append(view.heading)
    is_driven = np.asarray(TaskInfo(task).driven.any(0))
    control_axes = [axis for axis in shown if is_driven[axis]] or np.flatnonzero(is_driven)[
        :2
    ].tolist()
    staircase = np.repeat(times, 2)[1:-1], np.repeat(u, 2, 1)  # u is constant during a step.
    names = quantities(task)
    for name, titles, (t, values) in (
        ("position", names.axes, (times, x)),
        ("control", names.controls, staircase),
    ):
        axes = panels[name]
        for i, axis in enumerate(shown if name == "position" else control_axes):
            curves = np.stack(np.broadcast_arrays(t[:, None], values[..., axis]), -1)
            colour = _AXIS_COLOURS[shown.index(axis) if axis in shown else i]
            _draw_curves(axes, curves, curves[same_winding].mean(0), colour, _label(titles[axis]))
        axes.set(ylabel=name, xlim=(0, times[-1]))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    panels["position"].tick_params(labelbottom=False)
    if len(x) > 1:
        mean = (
            "their mean"
            if same_winding.all()
            else f"the mean of the {same_winding.sum()} that wind alike"
        )
        panels["position"].set_title(f"{len(x)} episodes, and {mean}", loc="left", size=10)
    panels["control"].set_xlabel(_label(names.time))
    return figure


def _unwrap(task: Task, x: np.ndarray) -> np.ndarray:
    """Remove the jumps at periodic boundaries from positions (episodes, n + 1, N, d).

    The unwrapped paths are continuous, so they can be averaged over episodes.
    """
    return periodic.unwrap(x, TaskInfo(task).periods, x[:1, :1], axis=1)


def _common_winding_mask(view: View, x: np.ndarray) -> np.ndarray:
    """Return a mask, (episodes,), of the unwrapped paths with the most common winding number.

    In a periodic space, paths can reach the target in different directions, and a mean over all of
    them would resemble none. In any other space, the mask selects every episode.
    """
    offsets = (x[:, -1] - x[0, -1]).mean(1)
    turns = np.round((offsets - view.space.nearest(offsets, -1)) / view.width, 2)
    _, winding_ids, counts = np.unique(turns + 0.0, axis=0, return_inverse=True, return_counts=True)
    return winding_ids.ravel() == counts.argmax()


def _project_paths(view: View, x: np.ndarray) -> np.ndarray:
    """Project paths (..., n + 1, N, d) onto the view's plane.

    Points at which a path crosses a periodic boundary become NaN, which breaks the plotted line.
    """
    wrapped = view.space.wrapped(x, -1)
    jumps = np.diff(view.project(wrapped - x), axis=-3, prepend=0)
    is_gap = np.abs(jumps).max(-1, keepdims=True) > 1e-3 * view.width
    return np.where(is_gap, np.nan, view.project(wrapped))


def _draw_curves(axes: Axes, curves: np.ndarray, mean: np.ndarray, colour: str, label: str) -> None:
    """Draw each particle's mean curve on top of faint curves for the single episodes.

    `curves` has shape (episodes, points, N, 2), and `mean` has shape (points, N, 2).
    """
    curves = curves.swapaxes(1, 2)
    if len(curves) > 1:
        single = curves.reshape(-1, *curves.shape[2:])[:_MAX_LINES]
        alpha = min(0.3, 1.2 / len(single) ** 0.5)
        axes.add_collection(LineCollection(list(single), colors=colour, lw=0.5, alpha=alpha))
    means = mean.swapaxes(0, 1)[:_MAX_LINES]
    width = np.clip(2.2 / len(means) ** 0.4, 0.4, 1.8)
    axes.add_collection(LineCollection(list(means), colors=colour, lw=width, label=label, zorder=3))
    axes.autoscale_view()


def _draw_landscape_2d(
    axes: Axes, task: Task, view: View, terrain: Terrain | None, x: np.ndarray
) -> None:
    """Draw a contour map of the landscape with the start, the targets and the paths.

    `x` holds unwrapped positions (episodes, n + 1, N, d). If n is 0, no paths are drawn.
    """
    if terrain:
        # Avoid round levels, since a contour at the height of a plateau would trace its ripples.
        levels = np.linspace(*terrain.limits, 22)[1:-1]
        contours = axes.contourf(
            *terrain.grid, terrain.heights, levels, cmap=_LANDSCAPE_CMAP, extend="both"
        )
        axes.contour(
            *terrain.grid, terrain.heights, levels, colors="white", linewidths=0.3, linestyles="-"
        )
        ticks = [
            t for t in MaxNLocator(6).tick_values(*terrain.limits) if levels[0] <= t <= levels[-1]
        ]
        axes.figure.colorbar(
            contours, ax=axes, label=_height_label(terrain), shrink=0.8, ticks=ticks
        )
    draw_flow_and_boundaries(axes, task, view, _FLOW_COLOUR, _TARGET_COLOUR)
    if x.shape[1] > 1:
        mean = x[_common_winding_mask(view, x)].mean(0)
        _draw_curves(
            axes, _project_paths(view, x), _project_paths(view, mean), _PATH_COLOUR, "path"
        )
    start = view.project(view.space.wrapped(x[:, 0].mean(0), -1))
    axes.plot(*start.T, "o", mfc="white", mec="black", ms=5, label="start", zorder=4)
    for number, mark in enumerate(view.marks):
        points = view.project(mark.points)
        label = None if number else "target"
        if mark.kind == "circle":
            ring = Circle(
                points[0], mark.radius, fill=False, color=_TARGET_COLOUR, ls="--", label=label
            )
            axes.add_patch(ring)
        else:
            axes.plot(*points.T, "x", color="black", mew=1.8, ms=7, label=label, zorder=5)
    xlabel, ylabel = (_label(quantities(task).axes[axis]) for axis in view.axes)
    axes.set(xlim=view.bounds[0], ylim=view.bounds[1], xlabel=xlabel, ylabel=ylabel, aspect=1)
    if view.camera:  # The axes of a projection from 3D are not coordinates of the task.
        axes.set_axis_off()
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


def _draw_landscape_1d(
    axes: Axes, task: Task, view: View, terrain: Terrain | None, x: np.ndarray
) -> None:
    """Draw a one-dimensional landscape with the start, the targets and the stopping region.

    The start is the mean first position of `x`, which has shape (episodes, n + 1, N, 1).
    """
    if terrain:
        axes.plot(terrain.grid[0], terrain.heights, color="#33475b")
        low, high = terrain.limits
        axes.set(
            ylim=(low - (high - low) / 10, high + (high - low) / 10), ylabel=_height_label(terrain)
        )
    else:
        axes.set_yticks([])
    if region := sample_stop(task, view):
        region_style: dict[str, Any] = {
            "color": _TARGET_COLOUR,
            "alpha": 0.2,
            "lw": 0,
            "label": "stop",
        }
        axes.fill_between(
            region[0][0],
            0,
            1,
            region[1] > 0.5,
            transform=axes.get_xaxis_transform(),
            **region_style,
        )
    goals = [mark.points + side * mark.radius for mark in view.marks for side in (-1, 1)]
    for label, places, colour in (
        ("start", x[:, 0].mean(0), "grey"),
        ("target", goals, _TARGET_COLOUR),
    ):
        if len(places):
            transform = axes.get_xaxis_transform()
            axes.vlines(np.unique(places), 0, 1, colour, "dashed", label=label, transform=transform)
    axes.set(xlim=view.bounds[0], xlabel=_label(quantities(task).axes[0]))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _height_label(terrain: Terrain) -> str:
    """Return the label of the landscape's heights, noting the time if the landscape changes."""
    return _label(f"{terrain.name} at the start" if terrain.later else terrain.name)


def _label(quantity: object) -> str:
    """Return a quantity's name as a label that Matplotlib shows literally."""
    text = escape_mathtext(str(quantity))
    # A legend skips any label that starts with an underscore.
    return f" {text}" if text.startswith("_") else text
