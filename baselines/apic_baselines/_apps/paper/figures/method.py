"""Fig. 2: the paths behind a decision, without a guide and with one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from apic_baselines._apps.paper.experiments.method import FEW, MANY, Limit, Method, Sample
from apic_baselines._apps.paper.figures import style

_SHADES = LinearSegmentedColormap.from_list("weight", ["#8f8f8f", "#e08a4c", "#b2182b", "#2b0010"])
_LEAST_WEIGHT = 1e-4


def draw_method(method: Method) -> Figure:
    """The paths shaded by weight, and the error of the decision as the noise vanishes."""
    figure = Figure(figsize=(style.WIDTH, 2.92))
    left, right = figure.subfigures(1, 2, width_ratios=(2.25, 1))  # type: ignore[misc]
    maps = left.subplots(1, 2)
    box = style.square_around([method.unguided.paths, method.guided.paths])
    style.draw_maps(figure, maps, method.task, box)
    _paths(maps[0], method.unguided, "A", "uncontrolled paths")
    paths = _paths(maps[1], method.guided, "B", "guided paths")
    maps[1].set_ylabel("")
    maps[1].tick_params(labelleft=False)
    label = rf"weight of a path, $\propto e^{{-\beta S}}$, at $D$ = {method.task.diffusion:g}"
    left.colorbar(paths, ax=maps, location="bottom", shrink=0.5, aspect=35, pad=0.01, label=label)
    _limit(right.subplots(), method.limit)
    return figure


def _paths(axes: Axes, sample: Sample, letter: str, text: str) -> LineCollection:
    order = np.argsort(sample.weights)
    weights = np.maximum(sample.weights[order], _LEAST_WEIGHT)
    paths = LineCollection(
        list(sample.paths[order]),
        array=weights,
        cmap=_SHADES,
        norm=LogNorm(_LEAST_WEIGHT, 1),
        lw=0.45 + 0.8 * weights,
        zorder=3,
    )
    axes.add_collection(paths)
    axes.plot(*sample.paths[0, 0], "o", color="white", mec="black", mew=0.6, ms=4, zorder=4)
    note = f"effective size {sample.effective_size:.1f} of {len(weights)}"
    axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", fontsize=6.5)
    style.title(axes, letter, text)
    return paths


def _limit(axes: Axes, limit: Limit) -> None:
    paper, expert = style.POLICY_COLOURS.values()
    axes.plot(limit.diffusions, limit.few, "o-", c=paper, ms=3, label=f"{FEW} uncontrolled")
    axes.plot(limit.diffusions, limit.many, "s--", c=paper, ms=3, label=f"{MANY:,} uncontrolled")
    axes.plot(limit.diffusions, limit.guided, "o-", c=expert, ms=3, label=f"{FEW} guided")
    axes.set(xscale="log", yscale="log", xlabel="$D$")
    axes.set_ylabel(r"$|\mathbf{u} - \mathbf{u}_P|\,/\,|\mathbf{u}_P|$ at $t$ = 0")
    axes.legend(loc="lower right")
    style.title(axes, "C", "distance from Pontryagin")
