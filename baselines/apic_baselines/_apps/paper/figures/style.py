"""The style and the drawing helpers that the paper's figures share."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apic_baselines._apps.paper.experiments.fields import landscape_heights
from apic_gym import Task
from apic_gym._interface import files

WIDTH = 7.2  # Inches: both columns of a journal's page.
TITLES = {"apic-paper": "the paper's APIC", "optimal": "optimal control"}
POLICY_COLOURS = {"apic-paper": "#d55e00", "optimal": "#0072b2"}
COLOURS = ("#0072b2", "#d55e00", "#007a58", "#b5489a", "#222222", "#a67c00", "#5e3fd0", "#8c2d2d")

_RC: Any = {
    "font.size": 7.5,
    "font.family": "DejaVu Sans",
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.labelpad": 2,
    "xtick.labelsize": 6.5,
    "ytick.labelsize": 6.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.0,
    "legend.fontsize": 6.5,
    "legend.frameon": False,
    "legend.handlelength": 1.5,
    "legend.labelspacing": 0.3,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.w_pad": 0.06,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
}


@contextlib.contextmanager
def journal_style() -> Iterator[None]:
    """Apply the figures' Matplotlib settings within the block, overriding the user's own."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_RC)
        yield


def save(figure: Figure, stem: Path) -> None:
    """Save a figure as PNG and PDF. The files have no timestamp, so they are reproducible."""
    for suffix, metadata in (".png", {}), (".pdf", {"CreationDate": None}):
        with files.atomic(stem.with_suffix(suffix)) as scratch:
            figure.savefig(scratch, metadata=metadata)


def set_panel_title(axes: Axes, letter: str, text: str = "") -> None:
    """Set a panel's title to its letter in bold, followed by `text`."""
    axes.set_title(rf"$\mathbf{{{letter}}}$  {text}" if letter else text)


def square_around(paths: Sequence[np.ndarray], margin: float = 0.08) -> np.ndarray:
    """Return the lower and upper corners, (2, 2), of a square around the paths and the origin.

    Each path has shape (..., 2). `margin` is added on every side, as a fraction of the side.
    """
    points = np.vstack([np.zeros(2), *(path.reshape(-1, 2) for path in paths)])
    centre = (points.min(0) + points.max(0)) / 2
    side = np.ptp(points, axis=0).max()
    return centre + np.array([[-1], [1]]) * side * (0.5 + margin)


def set_up_plane(axes: Axes, box: np.ndarray) -> None:
    """Set up the axes as an x–y plane with equal scales, between the two corners in `box`."""
    axes.set(xlim=box[:, 0], ylim=box[:, 1], xlabel="$x$", ylabel="$y$", aspect="equal")
    axes.spines[["top", "right"]].set_visible(True)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(_tick_locator())


def draw_maps(figure: Figure, panels: Sequence[Axes], task: Task, box: np.ndarray) -> None:
    """Draw the landscape and the target at the origin in each panel, between the corners in `box`.

    The panels share one colour bar, which is left out if the landscape is flat.
    """
    x, y = np.linspace(box[0], box[1], 400).T
    height = landscape_heights(task, np.stack(np.meshgrid(x, y), -1))
    for axes in panels:
        set_up_plane(axes, box)
        axes.plot(0, 0, "*", color="white", mec="black", mew=0.6, ms=9, zorder=3.5)
    if not np.ptp(height):
        return
    has_both_signs = height.min() < 0 < height.max()
    largest = np.abs(height).max()
    limits = (-largest, largest) if has_both_signs else (height.min(), height.max())
    name, cmap_range = ("RdBu_r", (0.1, 0.9)) if has_both_signs else ("YlGnBu_r", (0.5, 1.0))
    colours = ListedColormap(mpl.colormaps[name](np.linspace(*cmap_range, 255)))
    # With an even number of levels, no contour lies at zero, where the landscape may be flat.
    levels = np.linspace(*limits, 14)[1:-1]
    for axes in panels:
        image = axes.imshow(height, colours, origin="lower", extent=tuple(box.T.ravel()))
        image.set(clim=limits, interpolation="bilinear")
        axes.contour(x, y, height, levels, colors="#00000030", linewidths=0.3, linestyles="-")
    bar = figure.colorbar(image, panels[-1].inset_axes((1.03, 0, 0.04, 1)), ticks=_tick_locator())
    bar.ax.set_title("$V_s$", loc="center")


def draw_network(axes: Axes, x: np.ndarray, colour: str, **lines: Any) -> None:
    """Draw particles (N, 2), with a spring between each pair."""
    pairs = np.transpose(np.triu_indices(len(x), 1))
    axes.add_collection(LineCollection(list(x[pairs]), colors=colour, zorder=4, **lines))
    axes.plot(*x.T, "o", color=colour, mec="white", mew=0.3, ms=3, zorder=5)


def _tick_locator() -> MaxNLocator:
    return MaxNLocator(6, steps=[1, 2, 5, 10])
