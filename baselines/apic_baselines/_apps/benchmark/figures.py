"""The figures of a benchmark's report."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from apic_baselines._apps.benchmark.suites import GROUPS, SUITES, USERS
from apic_baselines._apps.plots import colours, fit_scale, learning_curves, plain

_GROUP_COLOURS = dict(
    zip([USERS, *GROUPS], ("#009e73", "#d55e00", "#0072b2", "#7b3294"), strict=True)
)


def gaps(results: dict[str, Any]) -> Figure | None:
    """What the best agent of each group leaves above the optimum, on each task that has a ratio."""
    tasks = [t["name"] for t in results["tasks"] if _sound(t) and t["regret_kind"] == "ratio"]
    best = {group: _best(results, group, tasks) for group in _GROUP_COLOURS}
    best = {group: found for group, found in best.items() if found}
    if not best:
        return None
    height = 1.1 + len(tasks) * (0.2 * len(best) + 0.12)
    figure = Figure(figsize=(8, height), dpi=150, layout="constrained")
    axes, thickness = figure.add_subplot(), 0.8 / len(best)
    for place, (group, found) in enumerate(best.items()):
        rows = [tasks.index(task) - 0.4 + (place + 0.5) * thickness for task in found]
        lengths = [ratio - 1 for ratio, _ in found.values()]
        bars = axes.barh(rows, lengths, thickness, 1, color=_GROUP_COLOURS[group], label=group)
        labels = [f"{ratio:.2f}× {plain(agent)}" for ratio, agent in found.values()]
        axes.bar_label(bars, labels, padding=3, size=8.5)
    axes.axvline(1, color="black", lw=1.2)
    reasons = SUITES[results["suite"]].tasks if results.get("suite") else {}
    names = [f"{plain(task)}\n{reasons.get(task, '')}".strip() for task in tasks]
    axes.set_yticks(range(len(tasks)), names, size=9)
    axes.set(
        xlabel="cost over the optimum, for the best of each group", ylim=(len(tasks) - 0.5, -0.5)
    )
    fit_scale(axes, "x")
    axes.margins(x=0.25)
    figure.legend(loc="outside upper right", ncols=len(best), frameon=False)
    return figure


def _best(results: dict[str, Any], group: str, tasks: list[str]) -> dict[str, tuple[float, str]]:
    """The least ratio on each task, and whose it is."""
    members = [entry for entry in results["leaderboard"] if entry.get("group") == group]
    found = {}
    for task in tasks:
        regrets = {entry["agent"]: entry["tasks"][task]["regret"] for entry in members}
        if ratios := [(regret["value"], agent) for agent, regret in regrets.items() if regret]:
            found[task] = min(ratios)
    return found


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
        if run["task"] != task["name"] or "cost" not in run:
            continue
        costs.setdefault(run["agent"], []).append(run["adjusted_cost"])
        if len(run.get("curve", ())) > 1:
            curves.setdefault(run["agent"], []).append(run["curve"])
    references = {name: fmean(found) for name, found in costs.items() if name not in curves}
    optimum = task["optimum"]["value"] if _sound(task) else None
    return learning_curves("", curves, references, optimum) if curves else None


def _sound(task: dict[str, Any]) -> bool:
    return bool(task["optimum"] and task["optimum"]["reliable"])
