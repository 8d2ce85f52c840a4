"""Fig. 5A: one particle at several horizons."""

import numpy as np
from matplotlib.figure import Figure

from apic_baselines._apps.paper.experiments.horizons import BarrierRuns, offsets_from_chord
from apic_baselines._apps.paper.figures import style


def draw_barrier(barrier: BarrierRuns) -> Figure:
    """Draw Fig. 5A: the paths at short and long horizons, and their bend, control and work."""
    figure = Figure(figsize=(style.WIDTH, 5.2))
    top, bottom = figure.subfigures(2, height_ratios=(1.7, 1))  # type: ignore[misc]
    maps = top.subplots(1, 2)
    bend, control, work = bottom.subplots(1, 3)
    runs = barrier.short + barrier.long
    box = style.square_around([run.positions for run in runs], 0.2)
    style.draw_maps(figure, maps, runs[0].task, box)

    for i, (run, colour) in enumerate(zip(runs, style.COLOURS, strict=False)):
        x = run.positions[:, 0]
        progress = np.linspace(0, 1, run.task.n_steps + 1)
        is_short = i < len(barrier.short)
        # At the paper's horizons the paths coincide, so draw each thinner than the one beneath.
        width = 5.2 - 1.45 * i if is_short else 1.3
        maps[int(not is_short)].plot(*x.T, c=colour, lw=width, label=f"$T$ = {run.task.horizon:g}")
        control.plot((progress[:-1] + progress[1:]) / 2, run.speeds[:, 0], color=colour)
        work.plot(run.task.horizon, run.work, "*", color=colour, mew=0, ms=8, zorder=3)
        if is_short:
            bend.plot(progress, 1e4 * np.abs(offsets_from_chord(x)), color=colour)
    for axes in maps:
        axes.plot(*runs[0].positions[0, 0], "o", color="white", mec="black", mew=0.6, ms=6)
        axes.legend(loc="upper right", frameon=True, edgecolor="none")
    style.set_panel_title(maps[0], "A", "the paper's horizons")
    style.set_panel_title(maps[1], "", "longer horizons")

    horizons = np.array([run.task.horizon for run in runs])
    # Fit W = product/T, by the geometric mean of W·T over the paper's horizons.
    product = np.exp(np.mean([np.log(run.work * run.task.horizon) for run in barrier.short]))
    work.plot(horizons, product / horizons, color="grey", label=f"$W$ = {product:.3f}/$T$")
    work.legend()
    work.set(xscale="log", yscale="log", xlabel="$T$", ylabel="$W$", title="work")
    control.set(
        xlim=(0, 1), yscale="log", xlabel="$t/T$", ylabel=r"$|\mathbf{u}|$", title="control"
    )
    bend.set(xlim=(0, 1), xlabel="$t/T$", ylabel="offset from a line ($10^{-4}$)", title="bend")
    return figure
