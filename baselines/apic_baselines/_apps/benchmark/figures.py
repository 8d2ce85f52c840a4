"""Draw the figures of a benchmark's report from the contents of results.json."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from apic_baselines._apps.benchmark.optima import is_aggregated, reliable_denominator
from apic_baselines._apps.benchmark.suites import GROUPS, SUITES, USER_GROUP
from apic_baselines._apps.plots import (
    draw_learning_curves,
    escape_mathtext,
    fit_scale,
    policy_colours,
)

_GROUP_COLOURS = dict(
    zip([USER_GROUP, *GROUPS], ("#009e73", "#d55e00", "#0072b2", "#7b3294"), strict=True)
)


def draw_gaps(results: dict[str, Any]) -> Figure | None:
    """Draw a bar chart of each group's best ratio of cost to optimal cost, on each task.

    The leaderboard groups agents by how much they know about the task. Each bar starts at 1, so its
    length is the gap to the optimum. Only tasks that have a reliable optimum and are scored by a
    ratio appear. Returns None if there is nothing to draw.
    """
    tasks = [task["name"] for task in results["tasks"] if is_aggregated(task)]
    best = {group: _best_ratios(results, group, tasks) for group in _GROUP_COLOURS}
    best = {group: ratios for group, ratios in best.items() if ratios}
    if not best:
        return None
    height = 1.1 + len(tasks) * (0.2 * len(best) + 0.12)
    figure = Figure(figsize=(8, height), dpi=150, layout="constrained")
    axes = figure.add_subplot()
    thickness = 0.8 / len(best)
    for place, (group, ratios) in enumerate(best.items()):
        rows = [tasks.index(task) - 0.4 + (place + 0.5) * thickness for task in ratios]
        lengths = [ratio - 1 for ratio, _ in ratios.values()]
        bars = axes.barh(rows, lengths, thickness, 1, color=_GROUP_COLOURS[group], label=group)
        labels = [f"{ratio:.2f}× {escape_mathtext(agent)}" for ratio, agent in ratios.values()]
        axes.bar_label(bars, labels, padding=3, size=8.5)
    axes.axvline(1, color="black", lw=1.2)
    difficulties = SUITES[results["suite"]].tasks if results.get("suite") else {}
    names = [f"{escape_mathtext(task)}\n{difficulties.get(task, '')}".strip() for task in tasks]
    axes.set_yticks(range(len(tasks)), names, size=9)
    axes.set(
        xlabel="cost over the optimum, for the best of each group", ylim=(len(tasks) - 0.5, -0.5)
    )
    fit_scale(axes, "x")
    axes.margins(x=0.25)
    figure.legend(loc="outside upper right", ncols=len(best), frameon=False)
    return figure


def _best_ratios(
    results: dict[str, Any], group: str, tasks: list[str]
) -> dict[str, tuple[float, str]]:
    """Map each task to the lowest cost ratio within `group`, and the agent that achieved it.

    A task on which no agent of the group has a score is left out.
    """
    members = [entry for entry in results["leaderboard"] if entry.get("group") == group]
    best = {}
    for task in tasks:
        regrets = {entry["agent"]: entry["tasks"][task]["regret"] for entry in members}
        if ratios := [(regret["value"], agent) for agent, regret in regrets.items() if regret]:
            best[task] = min(ratios)
    return best


def draw_intervals(estimates: Mapping[str, Any], label: str, best: float | None) -> Figure:
    """Draw each agent's estimate as a dot with its confidence interval.

    `estimates` maps an agent's name to its "value", "low" and "high", and `label` names the
    horizontal axis. A vertical line marks `best`, the best possible value, unless that is None.
    """
    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.add_subplot()
    colour = policy_colours(estimates)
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
    axes.set_yticks(range(len(ranked)), map(escape_mathtext, ranked))
    axes.set(xlabel=label, ylim=(-0.7, len(ranked) - 0.3))
    axes.margins(x=0.12)
    fit_scale(axes, "x")
    return figure


def draw_task_regret(results: dict[str, Any], task: dict[str, Any]) -> Figure:
    """Draw each agent's regret on one task, or its cost if the optimum is missing or unreliable.

    The regret is cost/optimum, or cost − optimum on a task where a ratio would be meaningless.
    """
    measure, label, best = "regret", "cost over the optimum", 1.0
    if not reliable_denominator(task):
        measure, label = "cost", "cost"
    elif task["regret_kind"] == "difference":
        label, best = "cost minus the optimum", 0.0
    cells = {
        entry["agent"]: entry["tasks"][task["name"]][measure] for entry in results["leaderboard"]
    }
    estimates = {name: estimate for name, estimate in cells.items() if estimate}
    return draw_intervals(estimates, label, best if reliable_denominator(task) else None)


def draw_task_curves(results: dict[str, Any], task: dict[str, Any]) -> Figure | None:
    """Draw the learning curves on one task, or return None if no agent has a curve.

    Agents without a curve appear as horizontal lines at their mean cost.
    """
    curves: dict[str, list[Any]] = {}
    costs: dict[str, list[float]] = {}
    for run in results["runs"]:
        if run["task"] != task["name"] or "cost" not in run:
            continue
        # The adjusted cost is the mean with its variance reduced by a control variate.
        costs.setdefault(run["agent"], []).append(run["adjusted_cost"])
        if len(run.get("curve", ())) > 1:
            curves.setdefault(run["agent"], []).append(run["curve"])
    references = {name: fmean(values) for name, values in costs.items() if name not in curves}
    optimum = reliable_denominator(task)
    return (
        draw_learning_curves("", curves, references, optimum.value if optimum else None)
        if curves
        else None
    )
