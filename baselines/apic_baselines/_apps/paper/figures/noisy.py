"""Figs. 3, 5B–C and S1: the first episode of the paper's APIC, and the optimum beside it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apic_baselines._apps.paper.experiments.noisy import Contest
from apic_baselines._apps.paper.figures import style
from apic_gym._interface import terms

_SNAPSHOTS = ("#f0a500", "#e0457b", "#4b1d91")  # At the start, halfway and at the end.


def draw_hills_and_valleys(contest: Contest) -> Figure:
    """Fig. 3A."""
    figure = Figure(figsize=(style.WIDTH, 3.45))
    panels = figure.subplots(1, 2)
    # The paper's APIC can fling a particle far away, which must not shrink the rest.
    box = style.square_around([contest.rollouts["optimal"].positions[0]], margin=0.14)
    _maps(figure, panels, contest, "A", box)
    return figure


def draw_networks(contests: Mapping[str, Contest]) -> Figure:
    """Figs. 3B–C, 5B–C and S1: a row under each letter, with the paper's insets at its right."""
    figure = Figure(figsize=(style.WIDTH, 2.5 * len(contests)))
    rows = np.ravel(figure.subfigures(len(contests)))  # type: ignore[arg-type]
    box = _box(list(contests.values()))
    for row, (letter, contest) in zip(rows, contests.items(), strict=True):
        panels = row.subplot_mosaic("abx;abu", width_ratios=(1, 1, 0.8))
        row.suptitle(_heading(letter, contest), x=0.008, ha="left", fontsize=8.5)
        _maps(figure, [panels["a"], panels["b"]], contest, "", box)
        _insets(panels["x"], panels["u"], contest)
        handles, labels = panels["a"].get_legend_handles_labels()
        handles += panels["x"].get_legend_handles_labels()[0]
        labels += style.TITLES.values()
        row.legend(handles, labels, loc="upper right", ncols=6, borderpad=0, columnspacing=1.1)
    return figure


def _box(contests: Sequence[Contest]) -> np.ndarray:
    paths = [played.positions[0] for each in contests for played in each.rollouts.values()]
    if _springs(contests[0]):
        paths = [shown for x in paths for shown in (x.mean(1), x[_moments(x)])]
    return style.square_around(paths)


def _moments(x: np.ndarray) -> np.ndarray:
    return np.linspace(0, len(x) - 1, len(_SNAPSHOTS), dtype=int)


def _springs(contest: Contest) -> list[Any]:
    return [part for _, part in terms(contest.task.potential) if part.traits().interaction]


def _heading(letter: str, contest: Contest) -> str:
    task = contest.task
    numbers = [f"$D$ = {task.diffusion:g}", *(f"$k$ = {s.stiffness:g}" for s in _springs(contest))]
    return (rf"$\mathbf{{{letter}}}$  " if letter else "") + ",  ".join(numbers)


def _maps(
    figure: Figure, panels: Sequence[Axes], contest: Contest, letter: str, box: np.ndarray
) -> None:
    style.draw_maps(figure, panels, contest.task, box)
    for axes, (name, played) in zip(panels, contest.rollouts.items(), strict=True):
        x = played.positions[0]
        style.title(axes, letter if axes is panels[0] else "", style.TITLES[name])
        cost = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times 10^{\1\2}$", f"{played.costs[0]:#.3g}")
        axes.text(0.97, 0.025, f"cost {cost}", transform=axes.transAxes, ha="right", zorder=7)
        if _springs(contest):
            axes.plot(*x.mean(1).T, color="black", lw=0.9, zorder=3, label="centre of mass")
            for step, colour in zip(_moments(x), _SNAPSHOTS, strict=True):
                label = f"$t$ = {step * contest.task.dt:g}"
                style.draw_network(axes, x[step], colour, lw=0.6, label=label)
        else:
            for path, colour in zip(x.swapaxes(0, 1), style.COLOURS, strict=False):
                axes.plot(*path.T, color=colour, lw=0.8)
                axes.plot(*path[0], "o", color=colour, mec="white", mew=0.4, ms=4, zorder=4)
    panels[1].set_ylabel("")
    panels[1].tick_params(labelleft=False)


def _insets(distance: Axes, control: Axes, contest: Contest) -> None:
    times = contest.task.dt * np.arange(contest.task.n_steps + 1)
    for name, played in contest.rollouts.items():
        colour = style.POLICY_COLOURS[name]
        distances, speeds = (
            np.linalg.norm(a[0], axis=-1) for a in (played.positions, played.controls)
        )
        distance.plot(times, distances, color=colour, lw=0.5, alpha=0.8)
        control.plot(times[:-1], speeds, color=colour, lw=0.35, alpha=0.7)
        distance.plot([], [], color=colour, label=style.TITLES[name])
    distance.set(xlim=times[[0, -1]], ylim=(0, None), ylabel=r"$|\mathbf{x}_i|$")
    distance.tick_params(labelbottom=False)
    control.set(xlim=times[[0, -1]], yscale="log", xlabel="$t$", ylabel=r"$|\mathbf{u}_i|$")
    for axes in distance, control:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
