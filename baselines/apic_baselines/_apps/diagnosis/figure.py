"""The figure of a diagnosis: the loss over time and in space, the actions, and the critic."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from apic_baselines._apps.plots import escape_mathtext
from apic_baselines._optimum.landscapes import one_landscape
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number
from apic_gym._interface.drawing import TaskMap, quantities

if TYPE_CHECKING:
    from apic_baselines._apps.diagnosis.report import Diagnosis

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_AGENT, _OPTIMAL, _CRITIC = "#d55e00", "#000000", "#0072b2"
_LOSS_MAP = LinearSegmentedColormap.from_list("loss", ["#fff3c4", "#f59b3a", "#c21f1f", "#4a0010"])
_BINS = 48
_SHOWN_PATHS = 24
_FAINTEST = 0.02  # Bins that lose less than this share of the worst one's loss are left blank.


def draw_diagnosis(report: "Diagnosis", task: Task, title: str) -> Figure:
    """Draw the four panels."""
    figure = Figure(figsize=(10.5, 7.6), dpi=150, layout="constrained")
    if title:
        figure.suptitle(escape_mathtext(title), x=0.01, ha="left", size=13)
    (when, where), (actions, critic) = figure.subplots(2, 2)
    _draw_loss(when, report)
    _draw_map(where, report, task)
    _draw_actions(actions, report, task)
    _draw_critic(critic, report)
    names = "When the cost is lost", "Where it is lost", "Controls", "Cost to go"
    for letter, name, axes in zip("abcd", names, (when, where, actions, critic), strict=True):
        axes.set_title(
            f"({letter}) {name}",
            loc="left",
            size=11,
            pad=24 if axes.get_legend() and axes is where else 6,
        )
        if axes is not where:
            axes.set(xlabel=TaskMap.label(quantities(task).time), xlim=(0, report.times[-1]))
            axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_loss(axes: Axes, report: "Diagnosis") -> None:
    marker = "" if report.against == "exact" else "o"
    axes.plot(report.times, report.lost, color=_AGENT, lw=2, marker=marker, ms=4)
    ends = (report.lost + sign * 1.96 * report.stderr for sign in (-1, 1))
    axes.fill_between(report.times, *ends, color=_AGENT, alpha=0.2, lw=0)
    name = "the exact optimum" if report.against == "exact" else "the lower bound"
    text = f"{format_number(report.lost[-1], 3)} in all"
    if report.optimum > 0:
        text += f", which is {report.lost[-1] / report.optimum:.1%} of {name}"
    axes.text(0.02, 0.98, text, transform=axes.transAxes, va="top")
    axes.set_ylabel("cost lost so far (mean, 95% interval)")
    axes.margins(y=0.12)


def _draw_map(axes: Axes, report: "Diagnosis", task: Task) -> None:
    """Draw the mean loss in each bin of the plane or, in one dimension, of time and position.

    An interval's loss is placed where it begins, and is shared equally among the driven particles.
    """
    n_moving = task.shape[0] - TaskInfo(task).n_pinned
    x = report.positions[:, :, :n_moving]
    task_map = TaskMap(one_landscape(task), [x])
    if task_map.is_1d:
        points = np.stack(np.broadcast_arrays(report.times[:, None], x[..., 0]), -1)
        labels = quantities(task).time, quantities(task).axes[0]
        axes.set(xlabel=TaskMap.label(labels[0]), ylabel=TaskMap.label(labels[1]))
        axes.set(xlim=(0, report.times[-1]), ylim=_padded(x.min(), x.max()))
    else:
        points = task_map.project_paths(x)
        if n_moving == task.shape[0]:  # Otherwise each episode has another landscape.
            task_map.draw_contours(axes)
        task_map.draw_marks(axes, x[:, 0].mean(0))
        flat = points.reshape(-1, 2)
        low, high = np.nanmin(flat, 0), np.nanmax(flat, 0)
        # Zoom in on the paths, unless they cover so little that the surroundings would be lost.
        margin = np.maximum((high - low).max() / 12, (task_map.width / 2 - (high - low)) / 2)
        if task.space is None:
            axes.set(xlim=(low[0] - margin[0], high[0] + margin[0]))
            axes.set(ylim=(low[1] - margin[1], high[1] + margin[1]))
    shown = points[: max(_SHOWN_PATHS // n_moving, 2)].swapaxes(1, 2)
    axes.add_collection(
        LineCollection(
            list(shown.reshape(-1, *shown.shape[2:])), colors="#33475b", lw=0.4, alpha=0.3, zorder=3
        ),
        autolim=False,
    )
    driven = points[:, :-1, TaskInfo(task).driven[:n_moving].any(1)]
    weights = np.broadcast_to(report.losses[..., None], driven.shape[:-1]) / driven.shape[2]
    is_shown = np.isfinite(driven).all(-1)
    limits = axes.get_xlim(), axes.get_ylim()
    bins = _BINS if report.against == "exact" else _BINS // 3
    counts = [min(bins, len(report.times) - 1) if task_map.is_1d else bins, bins]
    sums, edges = np.histogramdd(driven[is_shown], counts, limits, weights=weights[is_shown])
    means = np.ma.masked_less_equal(sums.T / len(x), max(_FAINTEST * sums.max() / len(x), 0))
    mesh = axes.pcolormesh(*edges, means, cmap=_LOSS_MAP, vmin=0, zorder=2, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="mean cost lost in each square", shrink=0.85)


def _draw_actions(axes: Axes, report: "Diagnosis", task: Task) -> None:
    """Draw the mean of the two entries of the action, or choices, in which the agent errs most."""
    info, both = TaskInfo(task), np.stack([report.actions, report.optimal_actions])
    names, what = [f"action {i}" for i in range(info.action_set.n_scores)], "mean action"
    if info.action_set.n_choices:
        both, what = 1.0 * (both == np.arange(len(names))), "share of each choice"
    elif info.is_scaled_force and info.is_per_particle:
        both, what = task.max_control * both, "mean control"
        several = task.shape[0] - info.n_pinned > 1
        names = [
            TaskMap.label(quantities(task).controls[axis]) + f" of particle {particle}" * several
            for particle, axis in np.argwhere(info.driven)
        ]
    errors = np.sum((both[0] - both[1]) ** 2, (0, 1))
    for entry, style in zip(np.sort(np.argsort(-errors)[:2]), ("-", "--"), strict=False):
        for values, colour, who in (both[0], _AGENT, "agent"), (both[1], _OPTIMAL, "optimal"):
            label = f"{names[entry]}, {who}"
            _draw_mean(axes, report, values[..., entry], color=colour, ls=style, label=label)
    axes.set_ylabel(f"{what} at the agent's states")
    axes.legend(frameon=False, fontsize=9)


def _draw_critic(axes: Axes, report: "Diagnosis") -> None:
    critic = report.critic
    if critic is None:
        text = textwrap.fill(escape_mathtext(report.critic_note), 48)
        axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="grey")
        axes.set_yticks([])
        return
    discounted = f", discounted by {critic.discount:g}" if critic.discount < 1 else ""
    _draw_mean(axes, report, critic.predicted, color=_CRITIC, label="the critic's prediction")
    _draw_mean(axes, report, critic.own, color=_AGENT, label=f"what the agent pays{discounted}")
    if critic.optimal is not None:
        _draw_mean(axes, report, critic.optimal, color=_OPTIMAL, label="the optimum from there")
    axes.set_ylabel("mean cost to go from the agent's states")
    axes.legend(frameon=False, fontsize=9)


def _draw_mean(axes: Axes, report: "Diagnosis", values: np.ndarray, **style: Any) -> None:
    """Draw the mean of `values`, (episodes, intervals), over the episodes that are running."""
    means = np.ma.masked_array(values, ~report.is_running).mean(0)
    marker = "" if report.against == "exact" else "o"
    axes.plot(report.times[:-1], means, lw=1.6, marker=marker, ms=3, **style)


def _padded(low: float, high: float) -> tuple[float, float]:
    margin = (high - low) / 20 or abs(high) / 20 or 1.0
    return low - margin, high + margin
