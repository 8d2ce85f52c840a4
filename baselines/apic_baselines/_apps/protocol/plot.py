"""Plot a protocol: the paths on their landscape, and the positions and controls over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from apic_baselines._apps.plots import escape_mathtext
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._evaluation.thermodynamics import Thermodynamics
from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number, periodic
from apic_gym._interface.drawing import TaskMap, quantities

_PATH_COLOUR = "#d55e00"
_AXIS_COLOURS = ("#0072b2", "#d55e00", "#009e73")
_MAX_LINES = 200
_WORK_BINS = 40


def draw_task(title: str, task: Task) -> Figure:
    """Draw a task's landscape, with its start and its target."""
    task_map = TaskMap(task)
    starts = Model(task).starts(np.random.default_rng(0), 1)
    figure = Figure(figsize=(6.5, 5.5), dpi=150, layout="constrained")
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    x = starts.reshape(1, 1, *task.shape)
    _draw_map(figure.subplots(), task, task_map, x)
    return figure


def draw_protocol(title: str, task: Task, played: Rollout) -> Figure:
    """Draw the episodes' paths on the landscape, beside their positions and controls over time.

    If the task has more than two coordinates, the plot shows the two that have the furthest to go.
    One typical episode is drawn in bold. A mean would turn sudden jumps over a barrier, which
    happen at different times, into a crawl that no episode makes.
    """
    task_map = TaskMap(task, [played.positions])
    figure = Figure(figsize=(11, 5), dpi=150, layout="constrained")
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    panels = figure.subplot_mosaic([["space", "position"], ["space", "control"]])
    n = played.lengths.max()
    x = _unwrap(task, played.positions[:, : n + 1])
    u = played.controls[:, :n]
    typical = typical_episode(played)
    _draw_map(panels["space"], task, task_map, x, typical)

    times = task.dt * np.arange(n + 1)
    shown = task_map.coordinates
    is_driven = np.asarray(TaskInfo(task).driven.any(0))
    control_axes = [axis for axis in shown if is_driven[axis]]
    if not control_axes:  # The control acts on none of the axes shown, so plot two that it acts on.
        control_axes = np.flatnonzero(is_driven)[:2].tolist()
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
            label = TaskMap.label(titles[axis])
            _draw_curves(axes, curves, typical, colour, label)
        axes.set(ylabel=name, xlim=(0, times[-1]))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    panels["position"].tick_params(labelbottom=False)
    if len(x) > 1:
        text = f"{len(x)} episodes, with the one of median cost in bold"
        panels["position"].set_title(text, loc="left", size=10)
    panels["control"].set_xlabel(TaskMap.label(names.time))
    return figure


def _unwrap(task: Task, x: np.ndarray) -> np.ndarray:
    """Remove the jumps at periodic boundaries from positions (episodes, times, particles, d).

    The unwrapped paths are continuous, so each can be drawn as one curve.
    """
    return periodic.unwrap(x, TaskInfo(task).periods, x[:1, :1], axis=1)


def typical_episode(played: Rollout) -> int:
    """Return the index of the episode whose cost is the median."""
    return int(np.argsort(played.costs)[(len(played.costs) - 1) // 2])


def _draw_curves(axes: Axes, curves: np.ndarray, typical: int, colour: str, label: str) -> None:
    """Draw the curves of the `typical` episode on top of faint curves for all episodes.

    `curves` has shape (episodes, points, particles, 2). At most `_MAX_LINES` curves of each kind
    are drawn.
    """
    curves = curves.swapaxes(1, 2)
    if len(curves) > 1:
        single = curves.reshape(-1, *curves.shape[2:])[:_MAX_LINES]
        alpha = min(0.3, 1.2 / len(single) ** 0.5)
        axes.add_collection(LineCollection(list(single), colors=colour, lw=0.5, alpha=alpha))
    bold = curves[typical, :_MAX_LINES]
    width = np.clip(2.2 / len(bold) ** 0.4, 0.4, 1.8)
    axes.add_collection(LineCollection(list(bold), colors=colour, lw=width, label=label, zorder=3))
    axes.autoscale_view()


def _draw_map(axes: Axes, task: Task, task_map: TaskMap, x: np.ndarray, typical: int = 0) -> None:
    """Draw the landscape with the mean start and, unless the task is one-dimensional, the paths.

    `x` holds positions (episodes, times, particles, d), without jumps at periodic boundaries. If
    there is only one time, no paths are drawn.
    """
    task_map.draw_landscape(axes)
    if x.shape[1] > 1 and not task_map.is_1d:
        _draw_curves(axes, task_map.project_paths(x), typical, _PATH_COLOUR, "path")
    task_map.draw_marks(axes, x[:, 0].mean(0))


def draw_work(title: str, task: Task, energies: Thermodynamics) -> Figure:
    """Draw the distribution of the work, with its mean and the change of free energy."""
    figure = Figure(figsize=(7, 4), dpi=150, layout="constrained")
    figure.suptitle(escape_mathtext(title), x=0.01, ha="left")
    axes, unit = figure.subplots(), quantities(task).energy
    series = {"work": energies.work}
    if not TaskInfo(task).potential_control:
        series = {"Stratonovich sum": energies.work, "Itô sum": energies.ito_work}
    edges = np.histogram_bin_edges(np.concatenate([*series.values()]), _WORK_BINS)
    for (name, work), colour in zip(series.items(), _AXIS_COLOURS, strict=False):
        label = f"{name}, with mean {format_number(work.mean(), 4)}"
        axes.hist(work, edges.tolist(), color=colour, alpha=0.5, label=label)
        axes.axvline(work.mean(), color=colour)
    if energies.free_energy_change is not None:
        axes.axvline(energies.free_energy_change, color="#333333", ls="--", label="ΔF")
    axes.set(xlabel=TaskMap.label(unit._replace(name="work")), ylabel="episodes")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return figure
