"""Fig. 2: the paths that APIC samples to choose a control, without and with a guide."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from apic_baselines._apps.paper.experiments.method import (
    FEW_PATHS,
    MANY_PATHS,
    SamplingExperiment,
    WeightedPaths,
    ZeroNoiseErrors,
)
from apic_baselines._apps.paper.figures import style

_WEIGHT_CMAP = LinearSegmentedColormap.from_list(
    "weight", ["#8f8f8f", "#e08a4c", "#b2182b", "#2b0010"]
)
_MIN_WEIGHT = 1e-4


def draw_sampling(experiment: SamplingExperiment) -> Figure:
    """Draw Fig. 2: sampled paths shaded by weight, and the error of APIC's control against D.

    D is the diffusion. The "guided" paths are sampled under the solver's feedback law.
    """
    figure = Figure(figsize=(style.WIDTH, 2.92))
    left, right = figure.subfigures(1, 2, width_ratios=(2.25, 1))  # type: ignore[misc]
    maps = left.subplots(1, 2)
    box = style.square_around([experiment.unguided.paths, experiment.guided.paths])
    style.draw_maps(figure, maps, experiment.task, box)
    _draw_weighted_paths(maps[0], experiment.unguided, "A", "uncontrolled paths")
    paths = _draw_weighted_paths(maps[1], experiment.guided, "B", "guided paths")
    maps[1].set_ylabel("")
    maps[1].tick_params(labelleft=False)
    label = rf"weight of a path, $\propto e^{{-\beta S}}$, at $D$ = {experiment.task.diffusion:g}"
    left.colorbar(paths, ax=maps, location="bottom", shrink=0.5, aspect=35, pad=0.01, label=label)
    _draw_errors(right.subplots(), experiment.errors)
    return figure


def _draw_weighted_paths(
    axes: Axes, sample: WeightedPaths, letter: str, text: str
) -> LineCollection:
    """Draw paths coloured by importance weight, and return the lines for a colour bar.

    `letter` and `text` make up the panel's title.
    """
    order = np.argsort(sample.weights)
    weights = np.maximum(sample.weights[order], _MIN_WEIGHT)
    paths = LineCollection(
        list(sample.paths[order]),
        array=weights,
        cmap=_WEIGHT_CMAP,
        norm=LogNorm(_MIN_WEIGHT, 1),
        lw=0.45 + 0.8 * weights,
        zorder=3,
    )
    axes.add_collection(paths)
    axes.plot(*sample.paths[0, 0], "o", color="white", mec="black", mew=0.6, ms=4, zorder=4)
    note = f"effective size {sample.effective_size:.1f} of {len(weights)}"
    axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", fontsize=6.5)
    style.set_panel_title(axes, letter, text)
    return paths


def _draw_errors(axes: Axes, errors: ZeroNoiseErrors) -> None:
    """Draw panel C: the relative error of APIC's first control against the diffusion D.

    The error is measured against the noiseless optimal control, from Pontryagin's equations.
    """
    paper, expert = style.POLICY_COLOURS.values()
    axes.plot(errors.diffusions, errors.few, "o-", c=paper, ms=3, label=f"{FEW_PATHS} uncontrolled")
    axes.plot(
        errors.diffusions, errors.many, "s--", c=paper, ms=3, label=f"{MANY_PATHS:,} uncontrolled"
    )
    axes.plot(errors.diffusions, errors.guided, "o-", c=expert, ms=3, label=f"{FEW_PATHS} guided")
    axes.set(xscale="log", yscale="log", xlabel="$D$")
    axes.set_ylabel(r"$|\mathbf{u} - \mathbf{u}_P|\,/\,|\mathbf{u}_P|$ at $t$ = 0")
    axes.legend(loc="lower right")
    style.set_panel_title(axes, "C", "distance from Pontryagin")
