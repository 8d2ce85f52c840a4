"""The figures of a benchmark's report."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from apic_baselines._apps.plots import colours, fit_scale, learning_curves, plain


def intervals(estimates: Mapping[str, Any], label: str, best: float | None) -> Figure:
    """A dot and an interval for each agent, with a line at the best possible value."""
    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.add_subplot()
    colour = colours(estimates)
    ranked = sorted(estimates, key=lambda name: -estimates[name]["value"])
    for row, name in enumerate(ranked):
        estimate = estimates[name]
        value, low, high = estimate["value"], estimate["low"], estimate["high"]
        if low is not None and high is not None:
            axes.plot(
                [low, high], [row, row], color=colour[name], lw=7, alpha=0.35, solid_capstyle="butt"
            )
        axes.plot(value, row, "o", color=colour[name])
        axes.annotate(
            f"{value:#.4g}",
            (value if high is None else high, row),
            (7, -3),
            textcoords="offset points",
            size=9,
        )
    if best is not None:
        axes.axvline(best, color="black", lw=1.2, zorder=1)
    axes.set_yticks(range(len(ranked)), map(plain, ranked))
    axes.set(xlabel=label, ylim=(-0.7, len(ranked) - 0.3))
    axes.margins(x=0.12)
    fit_scale(axes, "x")
    return figure


def task_regret(results: dict[str, Any], task: dict[str, Any]) -> Figure:
    """Each agent's distance from one task's optimum, or its cost where that is in doubt."""
    measure, label, best = "regret", "cost over the optimum", 1.0
    if not _sound(task):
        measure, label = "cost", "cost"
    elif task["regret_kind"] == "difference":
        label, best = "cost minus the optimum", 0.0
    cells = {
        entry["agent"]: entry["tasks"][task["name"]][measure] for entry in results["leaderboard"]
    }
    found = {name: estimate for name, estimate in cells.items() if estimate}
    return intervals(found, label, best if _sound(task) else None)


def task_curves(results: dict[str, Any], task: dict[str, Any]) -> Figure | None:
    """The learning curves on one task, if any agent has one."""
    curves: dict[str, list[Any]] = {}
    costs: dict[str, list[float]] = {}
    for run in results["runs"]:
        if run["task"] != task["name"] or "error" in run:
            continue
        costs.setdefault(run["agent"], []).append(run["adjusted_cost"])
        if len(run.get("curve", ())) > 1:
            curves.setdefault(run["agent"], []).append(run["curve"])
    references = {name: fmean(found) for name, found in costs.items() if name not in curves}
    optimum = task["optimum"]["value"] if _sound(task) else None
    return learning_curves("", curves, references, optimum) if curves else None


def _sound(task: dict[str, Any]) -> bool:
    return bool(task["optimum"] and task["optimum"]["reliable"])
