"""A map of a task on Matplotlib axes, in light colours that suit a printed figure."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from apic_gym._core.task import Task
from apic_gym._rendering.medium import draw_flow_and_boundaries, sample_stop
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.terrain import Terrain, sample_terrain
from apic_gym._rendering.view import View, fit_view

_TARGET_COLOUR = "#c2185b"
_FLOW_COLOUR = "#7d8fa8"
_LANDSCAPE_CMAP = LinearSegmentedColormap.from_list("land", ["#4f7fb0", "#a9c9dd", "#f4f1e8"])


class TaskMap:
    """A map of a task: a curve in one dimension, and otherwise a contour map of two coordinates.

    Call `draw_landscape`, then draw any paths from `project_paths`, and finish with `draw_marks`.

    Args:
        task: the task to draw.
        paths: arrays of positions (..., d) that the map should include.

    Attributes:
        width: the length of the map's sides, in the task's units.
        is_1d: whether the task has one dimension. The map's vertical axis is then the height.
        coordinates: the indices of the coordinates that describe the motion on the map. They are
            the map's axes, followed by z if the particles move on a curved surface in 3D, or by
            the heading angle if they are self-propelled.
    """

    def __init__(self, task: Task, paths: Iterable[np.ndarray] = ()) -> None:
        self._task = task
        self._view = view = fit_view(task, paths)
        self.width = view.width
        self.is_1d = len(view.axes) == 1
        self.coordinates = list(view.axes)
        if view.camera:
            self.coordinates.append(2)
        elif view.heading:
            self.coordinates.append(view.heading)

    def draw_landscape(self, axes: Axes) -> None:
        """Draw the heights and the stopping region, and in a plane the flow and boundaries."""
        draw = _draw_landscape_1d if self.is_1d else _draw_landscape_2d
        draw(axes, self._task, self._view, sample_terrain(self._task, self._view))

    def draw_contours(self, axes: Axes) -> None:
        """Draw a plane's landscape as grey lines, so that colours can show something else."""
        if terrain := sample_terrain(self._task, self._view):
            levels = np.linspace(*terrain.limits, 14)[1:-1]
            style: dict[str, Any] = {"colors": "#9aa5b1", "linewidths": 0.5, "zorder": 2.5}
            axes.contour(*terrain.grid, terrain.heights, levels, **style)
        draw_flow_and_boundaries(axes, self._task, self._view, _FLOW_COLOUR, _TARGET_COLOUR)

    def draw_marks(self, axes: Axes, start: np.ndarray) -> None:
        """Mark the `start` (N, d) and the targets, and set the limits, labels and legend."""
        draw = _draw_marks_1d if self.is_1d else _draw_marks_2d
        draw(axes, self._task, self._view, start)

    def project_paths(self, x: np.ndarray) -> np.ndarray:
        """Project paths (..., n + 1, N, d) onto the map's plane.

        Points at which a path crosses a periodic boundary become NaN, which breaks the line.
        """
        return self._view.project_paths(x)

    @staticmethod
    def label(quantity: object) -> str:
        """Return a quantity's name as a label that Matplotlib shows literally."""
        text = str(quantity).replace("$", r"\$")  # Dollar signs would start a formula.
        # A legend skips any label that starts with an underscore.
        return f" {text}" if text.startswith("_") else text


def _draw_landscape_2d(axes: Axes, task: Task, view: View, terrain: Terrain | None) -> None:
    """Draw a contour map of the landscape, with the flow, the stopping region and boundaries.

    `terrain` holds the sampled heights. It is None for a flat landscape, which gets no contours.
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


def _draw_marks_2d(axes: Axes, task: Task, view: View, start: np.ndarray) -> None:
    """Draw the start and the targets as markers on a contour map, and label the axes."""
    start = view.project(view.space.wrapped(start, -1))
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
    xlabel, ylabel = (TaskMap.label(quantities(task).axes[axis]) for axis in view.axes)
    axes.set(xlim=view.bounds[0], ylim=view.bounds[1], xlabel=xlabel, ylabel=ylabel, aspect=1)
    if view.camera:  # The axes of a projection from 3D are not coordinates of the task.
        axes.set_axis_off()
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


def _draw_landscape_1d(axes: Axes, task: Task, view: View, terrain: Terrain | None) -> None:
    """Draw a one-dimensional landscape as a curve, and the stopping region as a band.

    `terrain` holds the sampled heights. It is None for a flat landscape, which gets no curve.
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


def _draw_marks_1d(axes: Axes, task: Task, view: View, start: np.ndarray) -> None:
    """Draw the start and the targets as vertical lines, and label the axes."""
    # A circular target gives two lines, at centre ± radius. Other targets have the radius 0.
    goals = [
        point + side * mark.radius
        for mark in view.marks
        for point in mark.points
        for side in (-1, 1)
    ]
    for label, places, colour in (
        ("start", start, "grey"),
        ("target", goals, _TARGET_COLOUR),
    ):
        if len(places):
            transform = axes.get_xaxis_transform()
            axes.vlines(np.unique(places), 0, 1, colour, "dashed", label=label, transform=transform)
    axes.set(xlim=view.bounds[0], xlabel=TaskMap.label(quantities(task).axes[0]))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _height_label(terrain: Terrain) -> str:
    """Return the label of the landscape's heights, noting the time if the landscape changes."""
    return TaskMap.label(f"{terrain.name} at the start" if terrain.later else terrain.name)
