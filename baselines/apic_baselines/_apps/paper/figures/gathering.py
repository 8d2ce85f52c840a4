"""Fig. 4: a spring network contracts before it spreads onto a circle."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from apic_baselines._apps.paper.experiments.horizons import GatheringRuns, NoiselessRun
from apic_baselines._apps.paper.figures import style

_TARGET_RADIUS = 4.0
_TIME_LABEL = "$t/T$"


def draw_gathering(network: GatheringRuns) -> Figure:
    """Draw Fig. 4: the start (A), the paths (B–D), the energy (E) and the controls (F–H)."""
    figure = Figure(figsize=(style.WIDTH, 4.0))
    maps, plots = figure.subplots(2, 4, height_ratios=(1, 0.95))
    for axes in maps:
        style.set_up_plane(axes, 1.1 * _TARGET_RADIUS * np.array([[-1, -1], [1, 1]]))
        axes.add_patch(Circle((0, 0), _TARGET_RADIUS, fill=False, color="grey", ls="--", lw=0.6))
        axes.set_ylabel("$y$" if axes is maps[0] else "")
    style.set_panel_title(maps[0], "A", "the start")
    style.draw_network(maps[0], network.uncontrolled.positions[0], "#333333", lw=0.2, alpha=0.3)
    _draw_energies(plots[0], network)

    highest = max(run.speeds.max() for run in network.runs)
    for i, run in enumerate(network.runs):
        horizon = f"$T$ = {run.task.horizon:g}"
        style.set_panel_title(maps[i + 1], "BCD"[i], horizon)
        tracks = _draw_tracks(maps[i + 1], run)
        axes = plots[i + 1]
        style.set_panel_title(axes, "FGH"[i], horizon)
        axes.plot(_scaled_times(run)[:-1], run.speeds, color=style.COLOURS[i], lw=0.4, alpha=0.7)
        axes.set(
            xlim=(0, 1), ylim=(0, 1.05 * highest), xlabel=_TIME_LABEL, ylabel=r"$|\mathbf{u}_i|$"
        )
    bar = figure.colorbar(tracks, maps[-1].inset_axes((1.04, 0, 0.05, 1)), ticks=[0, 0.5, 1])
    bar.ax.set_title(_TIME_LABEL, loc="center")
    figure.legend(handles=maps[-1].lines, loc="outside upper right", ncols=3, markerscale=1.6)
    for axes in plots:
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    return figure


def _scaled_times(run: NoiselessRun) -> np.ndarray:
    """Return the run's times as fractions t/T of its horizon, (n + 1,)."""
    return np.linspace(0, 1, run.task.n_steps + 1)


def _draw_tracks(axes: Axes, run: NoiselessRun) -> LineCollection:
    """Draw each particle's path coloured by time, and return the lines for a colour bar.

    Dots mark the start, the end, and the moment at which the potential energy is lowest.
    """
    x = run.positions
    segments = np.stack([x[:-1], x[1:]], 2).reshape(-1, 2, 2)
    times = np.repeat(_scaled_times(run)[1:], x.shape[1])
    tracks = LineCollection(list(segments), array=times, clim=(0, 1), cmap="viridis", lw=0.7)
    tracks.set_capstyle("round")
    axes.add_collection(tracks)
    axes.plot(*x[0].T, "o", color="white", mec="#333333", mew=0.4, ms=2, label="start")
    axes.plot(
        *x[run.energies.argmin()].T, "o", color="#c2182b", mew=0, ms=2, label="at the least $V$"
    )
    axes.plot(*x[-1].T, "o", color="#333333", mew=0, ms=2.4, label="end")
    return tracks


def _draw_energies(axes: Axes, network: GatheringRuns) -> None:
    """Draw panel E: the potential energy over time in each run, and the fit to its free decay."""
    for run, colour in zip(network.runs, style.COLOURS, strict=False):
        axes.plot(
            _scaled_times(run), run.energies, color=colour, label=f"$T$ = {run.task.horizon:g}"
        )
    uncontrolled = network.uncontrolled
    amplitude, time, offset = network.fit_relaxation()
    fit = uncontrolled.energies[0] * (
        amplitude * np.exp(-_scaled_times(uncontrolled) * uncontrolled.task.horizon / time) + offset
    )
    axes.plot(
        _scaled_times(uncontrolled),
        uncontrolled.energies,
        color="#bbbbbb",
        lw=2.4,
        label="$T$ = 1, no control",
        zorder=1,
    )
    axes.plot(_scaled_times(uncontrolled), fit, "k:", lw=0.8, label=rf"fit, $\tau$ = {time:.3f}")
    axes.set(xlim=(0, 1), xlabel=_TIME_LABEL, ylabel="$V$")
    axes.set_ylim(top=1.4 * axes.get_ylim()[1])
    axes.legend(loc="upper left", borderaxespad=0.1, fontsize=6, labelspacing=0.15)
    style.set_panel_title(axes, "E", "potential energy")
