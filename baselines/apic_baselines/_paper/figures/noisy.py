"""Figs. 3, 5B–C and S1: the first episode of the paper's APIC, and the optimum beside it."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apic_baselines._paper.experiments.noisy import Contest
from apic_baselines._paper.figures import style
from apic_gym import Springs
from apic_gym._parts.base import terms

_SNAPSHOTS = 4


def draw_hills_and_valleys(contest: Contest) -> Figure:
    """Fig. 3A."""
    figure = Figure(figsize=(style.WIDTH, 3.45))
    panels = figure.subplots(1, 2)
    _maps(figure, panels, contest, "A", _box([contest]))
    return figure


def draw_networks(contests: Mapping[str, Contest]) -> Figure:
    """Figs. 3B–C, 5B–C and S1: a row under each letter, with the paper's insets at its right."""
    figure = Figure(figsize=(style.WIDTH, 2.5 * len(contests)))
    rows = np.ravel(figure.subfigures(len(contests)))  # type: ignore[arg-type]
    box = _box(list(contests.values()))
    for row, (letter, contest) in zip(rows, contests.items(), strict=True):
        panels = row.subplot_mosaic("abx;abu", width_ratios=(1, 1, 0.85))
        row.suptitle(_heading(letter, contest), x=0.008, ha="left", fontsize=8.5)
        _maps(figure, [panels["a"], panels["b"]], contest, "", box)
        _insets(panels["x"], panels["u"], contest)
    return figure


def _box(contests: Sequence[Contest]) -> np.ndarray:
    return style.square_around([r.positions[0] for c in contests for r in c.rollouts.values()])


def _springs(contest: Contest) -> list[Springs]:
    return [part for _, part in terms(contest.task.potential) if isinstance(part, Springs)]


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
        heading = f"{style.TITLES[name]}, cost {played.costs[0]:#.3g}"
        style.title(axes, letter if axes is panels[0] else "", heading)
        if _springs(contest):
            axes.plot(*x.mean(1).T, color="black", lw=1.1, zorder=3)
            for step in np.linspace(0, len(x) - 1, _SNAPSHOTS, dtype=int):
                style.draw_network(axes, x[step], style.POLICY_COLOURS[name], lw=0.5, alpha=0.7)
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
    distance.legend(loc="lower left", bbox_to_anchor=(0, 0.97), borderaxespad=0, borderpad=0)
    distance.set(xlim=times[[0, -1]], ylim=(0, None), ylabel=r"$|\mathbf{x}_i|$")
    distance.tick_params(labelbottom=False)
    control.set(xlim=times[[0, -1]], yscale="log", xlabel="$t$", ylabel=r"$|\mathbf{u}_i|$")
