"""Figs. 3, 5B–C and S1: the first episode under the paper's APIC and under optimal feedback."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apic_baselines._apps.paper.experiments.noisy import PairedRollouts
from apic_baselines._apps.paper.figures import style
from apic_gym._interface import fields

_SNAPSHOT_COLOURS = ("#f0a500", "#e0457b", "#4b1d91")  # At the start, halfway and at the end.


def draw_hills_and_valleys(experiment: PairedRollouts) -> Figure:
    """Draw Fig. 3A: the particles' paths on the landscape, with one panel for each controller."""
    figure = Figure(figsize=(style.WIDTH, 3.45))
    panels = figure.subplots(1, 2)
    # Fit the view to the optimal paths only, since the paper's APIC can fling a particle far away.
    box = style.square_around([experiment.rollouts["optimal"].positions[0]], margin=0.14)
    _draw_episodes(figure, panels, experiment, "A", box)
    return figure


def draw_networks(experiments: Mapping[str, PairedRollouts]) -> Figure:
    """Draw Fig. 3B–C, 5B–C or S1, with one row for each experiment, keyed by its panel letter.

    A row has a map for each controller, and on the right the plots that are insets in the paper.
    """
    figure = Figure(figsize=(style.WIDTH, 2.5 * len(experiments)))
    rows = np.ravel(figure.subfigures(len(experiments)))  # type: ignore[arg-type]
    box = _bounding_square(list(experiments.values()))
    for row, (letter, experiment) in zip(rows, experiments.items(), strict=True):
        panels = row.subplot_mosaic("abx;abu", width_ratios=(1, 1, 0.8))
        row.suptitle(_row_title(letter, experiment), x=0.008, ha="left", fontsize=8.5)
        _draw_episodes(figure, [panels["a"], panels["b"]], experiment, "", box)
        _draw_time_series(panels["x"], panels["u"], experiment)
        handles, labels = panels["a"].get_legend_handles_labels()
        handles += panels["x"].get_legend_handles_labels()[0]
        labels += style.TITLES.values()
        row.legend(handles, labels, loc="upper right", ncols=6, borderpad=0, columnspacing=1.1)
    return figure


def _bounding_square(experiments: Sequence[PairedRollouts]) -> np.ndarray:
    """Return the corners of a square that contains everything drawn on the experiments' maps."""
    paths = [played.positions[0] for each in experiments for played in each.rollouts.values()]
    if _springs(experiments[0]):  # A network is drawn as its centre of mass and a few snapshots.
        paths = [shown for x in paths for shown in (x.mean(1), x[_snapshot_steps(x)])]
    return style.square_around(paths)


def _snapshot_steps(x: np.ndarray) -> np.ndarray:
    """Return the indices of the steps at which a network is drawn: first, middle and last."""
    return np.linspace(0, len(x) - 1, len(_SNAPSHOT_COLOURS), dtype=int)


def _springs(experiment: PairedRollouts) -> list[Any]:
    """Return the interaction terms of the task's potential, if it has any."""
    return [
        part for _, part in fields.terms(experiment.task.potential) if part.traits().interaction
    ]


def _row_title(letter: str, experiment: PairedRollouts) -> str:
    """Return a row's title: its panel letter, the diffusion D and any spring stiffness k."""
    task = experiment.task
    numbers = [
        f"$D$ = {task.diffusion:g}",
        *(f"$k$ = {s.stiffness:g}" for s in _springs(experiment)),
    ]
    return (rf"$\mathbf{{{letter}}}$  " if letter else "") + ",  ".join(numbers)


def _draw_episodes(
    figure: Figure, panels: Sequence[Axes], experiment: PairedRollouts, letter: str, box: np.ndarray
) -> None:
    """Draw each controller's first episode on the landscape, one per panel, within `box`.

    A spring network appears as the path of its centre of mass and three snapshots. Independent
    particles appear as one path each.
    """
    style.draw_maps(figure, panels, experiment.task, box)
    for axes, (name, played) in zip(panels, experiment.rollouts.items(), strict=True):
        x = played.positions[0]
        style.set_panel_title(axes, letter if axes is panels[0] else "", style.TITLES[name])
        # Typeset an exponent such as "e+03" as a power of ten.
        cost = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times 10^{\1\2}$", f"{played.costs[0]:#.3g}")
        axes.text(0.97, 0.025, f"cost {cost}", transform=axes.transAxes, ha="right", zorder=7)
        if _springs(experiment):
            axes.plot(*x.mean(1).T, color="black", lw=0.9, zorder=3, label="centre of mass")
            for step, colour in zip(_snapshot_steps(x), _SNAPSHOT_COLOURS, strict=True):
                label = f"$t$ = {step * experiment.task.dt:g}"
                style.draw_network(axes, x[step], colour, lw=0.6, label=label)
        else:
            for path, colour in zip(x.swapaxes(0, 1), style.COLOURS, strict=False):
                axes.plot(*path.T, color=colour, lw=0.8)
                axes.plot(*path[0], "o", color=colour, mec="white", mew=0.4, ms=4, zorder=4)
    panels[1].set_ylabel("")
    panels[1].tick_params(labelleft=False)


def _draw_time_series(distance: Axes, control: Axes, experiment: PairedRollouts) -> None:
    """Plot each particle's distance from the origin and its |u| over time, for both controllers."""
    times = experiment.task.dt * np.arange(experiment.task.n_steps + 1)
    for name, played in experiment.rollouts.items():
        colour = style.POLICY_COLOURS[name]
        distances, speeds = (
            np.linalg.norm(a[0], axis=-1) for a in (played.positions, played.controls)
        )
        distance.plot(times, distances, color=colour, lw=0.5, alpha=0.8)
        control.plot(times[:-1], speeds, color=colour, lw=0.35, alpha=0.7)
        distance.plot([], [], color=colour, label=style.TITLES[name])  # One entry for the legend.
    distance.set(xlim=times[[0, -1]], ylim=(0, None), ylabel=r"$|\mathbf{x}_i|$")
    distance.tick_params(labelbottom=False)
    control.set(xlim=times[[0, -1]], yscale="log", xlabel="$t$", ylabel=r"$|\mathbf{u}_i|$")
    for axes in distance, control:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
