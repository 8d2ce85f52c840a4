"""Plot learning curves, and provide the Matplotlib helpers that the commands share."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apic_baselines._agents.agent import Curve
from apic_gym._interface import files, format_number

_COLOURS = {
    "ppo": "#0072b2",
    "sac": "#d55e00",
    "td3": "#009e73",
    "stock-ppo": "#003f63",
    "stock-sac": "#7f3800",
    "stock-td3": "#00543d",
    "tuned-ppo": "#5b8fb9",
    "tuned-sac": "#e08a4f",
    "tuned-td3": "#5fb59a",
    "sbx-crossq": "#6b4c3b",
    "jax-ppo": "#222222",
    "jax-td3": "#c2185b",
    "bc": "#cc79a7",
    "diffsim": "#e69f00",
    "zero": "#999999",
    "lq": "#8c6d31",
    "apic-paper": "#b2182b",
    "apic": "#7b3294",
    "optimal": "#000000",
    "pontryagin": "#56b4e9",
    "mppi": "#7f9a1f",
}
_SPARE_COLOURS = ("#5e5ce6", "#1b4f5c", "#a6761d", "#e7298a")


def policy_colours(names: Iterable[str]) -> dict[str, str]:
    """Map each policy's name to a colour. A built-in policy has the same colour in every figure."""
    spare = itertools.cycle(_SPARE_COLOURS)
    return {name: _COLOURS.get(name) or next(spare) for name in sorted(names)}


def escape_mathtext(text: str) -> str:
    """Escape dollar signs, so that Matplotlib does not parse a user's text as mathematics."""
    return text.replace("$", r"\$")


def draw_learning_curves(
    title: str,
    curves: Mapping[str, Sequence[Curve]],
    references: Mapping[str, float],
    optimum: float | None = None,
) -> Figure:
    """Draw each learner's mean cost against training steps, with a band for the range over seeds.

    `curves` holds one curve per seed for each learner. `references` holds the costs of policies
    that have no curve. These and the `optimum` are drawn as horizontal lines.
    """
    figure = Figure(figsize=(8, 4.4), dpi=150, layout="constrained")
    axes = figure.add_subplot()
    colour = policy_colours([*curves, *references])
    entries: list[tuple[float, str, Any]] = []
    # Budgets differ a hundredfold between algorithms, so use a log axis for several learners.
    logarithmic = len(curves) > 1
    for name, runs in curves.items():
        # Interpolate all seeds at the first seed's steps. A log axis cannot show step 0.
        steps = np.array([step for step, _ in runs[0] if step or not logarithmic])
        costs = np.column_stack([np.interp(steps, *np.transpose(run)) for run in runs])
        (line,) = axes.plot(steps, costs.mean(1), ".-", color=colour[name], lw=2, zorder=3)
        axes.fill_between(steps, costs.min(1), costs.max(1), color=colour[name], alpha=0.2, lw=0)
        entries.append((costs[-1].mean(), name, line))
    for name, cost in references.items():
        entries.append((cost, name, axes.axhline(cost, color=colour[name], ls="--", lw=1.2)))
    if optimum is not None:
        entries.append((optimum, "optimum", axes.axhline(optimum, color="black", lw=1.2)))

    entries.sort(key=lambda entry: -entry[0])
    # Lines can lie on top of each other, so the legend also gives the last cost of each.
    labels = [f"{escape_mathtext(name)}: {format_number(cost, 4)}" for cost, name, _ in entries]
    handles = [line for *_, line in entries]
    axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set(xlabel="steps of training", ylabel="mean cost of an episode")
    axes.set_title(escape_mathtext(title), loc="left")
    axes.set_xscale("log" if logarithmic else "linear")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    fit_scale(axes, "y")
    return figure


def fit_scale(axes: Axes, which: str) -> None:
    """Make an axis logarithmic if its data are positive and span more than a factor of 4.

    `which` is "x" or "y". This also adds grid lines for that axis, and hides the top and right
    spines.
    """
    low, high = getattr(axes.dataLim, f"interval{which}")
    if 0 < 4 * low < high:
        axes.set(**{f"{which}scale": "log"})
        axis = getattr(axes, f"{which}axis")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.set_minor_formatter(ticker.NullFormatter())
    axes.grid(axis=which, color="#eeeeee")  # type: ignore[arg-type]
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure atomically."""
    with files.atomic(path) as scratch:
        figure.savefig(scratch)
