"""Draw the figures that compare agents over all tasks at once."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from apic_baselines._apps.benchmark import aggregates
from apic_baselines._apps.benchmark.suites import USER_GROUP
from apic_baselines._apps.plots import escape_mathtext, fit_scale, policy_colours
from apic_baselines._evaluation.intervals import share_at_most

# A profile's axis ends at this ratio. Beyond it, an agent has learned next to nothing.
_LARGEST_RATIO = 10.0


def draw_profiles(results: dict[str, Any]) -> Figure | None:
    """Draw each agent's performance profile: the share of its runs within τ times the optimum.

    The user's agents, or else the best learner, get a band with the pointwise 95% interval.
    """
    if not (scores := aggregates.ratios(results)):
        return None
    figure = Figure(figsize=(8, 4.2), dpi=150, layout="constrained")
    axes = figure.add_subplot()
    styles = _line_styles(results)
    banded = {each["agent"] for each in aggregates.improvements(results)} or {*scores}
    every = np.concatenate([row for rows in scores.values() for row in rows])
    ends = np.clip(every.min() - 0.02, 0.5, 0.98), np.clip(1.1 * every.max(), 1.2, _LARGEST_RATIO)
    limits = np.geomspace(*ends, 300)
    lines = []
    for agent, rows in scores.items():
        share, low, high, _ = np.transpose([share_at_most(rows, limit) for limit in limits])
        lines += axes.plot(limits, share, **styles[agent])
        if agent in banded:
            axes.fill_between(limits, low, high, color=styles[agent]["color"], alpha=0.12, lw=0)
    axes.set(xscale="log", xlim=ends, ylim=(-0.02, 1.02))
    axes.set(xlabel="τ", ylabel="share of runs that cost at most τ × the optimum")
    ticks = [tick for tick in (1, 1.1, 1.25, 1.5, 2, 3, 5, 10) if tick <= ends[1]]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.grid(color="#eeeeee")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(lines, map(escape_mathtext, scores), loc="outside right upper", frameon=False)
    return figure


def draw_improvements(results: dict[str, Any]) -> Figure | None:
    """Draw the probability that one agent improves on each rival, with its 95% interval."""
    if not (pairs := aggregates.improvements(results)):
        return None
    figure = Figure(figsize=(6.4, 1 + 0.3 * len(pairs)), dpi=150, layout="constrained")
    axes = figure.add_subplot()
    styles = _line_styles(results)
    for row, pair in enumerate(pairs):
        colour = styles[pair["rival"]]["color"]
        axes.hlines(row, pair["low"], pair["high"], color=colour, lw=7, alpha=0.35)
        axes.plot(pair["value"], row, "o", color=colour, clip_on=False)
    axes.axvline(0.5, color="black", lw=1.2, zorder=1)
    labels = [escape_mathtext(f"{pair['agent']} beats {pair['rival']}") for pair in pairs]
    axes.set_yticks(range(len(pairs)), labels)
    axes.set(xlabel="probability of improvement", xlim=(0, 1), ylim=(len(pairs) - 0.4, -0.6))
    fit_scale(axes, "x")
    return figure


def draw_progressions(results: dict[str, Any]) -> Figure | None:
    """Draw the interquartile mean of the regret against the steps, and against the CPU time."""
    if not (found := aggregates.progressions(results)):
        return None
    figure = Figure(figsize=(9.6, 3.9), dpi=150, layout="constrained")
    by_steps, by_time = figure.subplots(1, 2, sharey=True)
    styles = _line_styles(results)
    for agent, each in found.items():
        for axes, spent in (by_steps, each.steps), (by_time, each.seconds):
            axes.plot(spent, each.iqm, marker="o", markevery=[-1], **styles[agent])
    labels = map(escape_mathtext, found)
    figure.legend(by_steps.lines, labels, loc="outside right upper", frameon=False)
    by_steps.set(xlabel="steps of training", ylabel="cost over the optimum (IQM)")
    by_time.set(xlabel="CPU seconds of training, for one run")
    for axes in by_steps, by_time:
        axes.axhline(1, color="black", lw=1.2)
        fit_scale(axes, "x")
        fit_scale(axes, "y")
    by_steps.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    return figure


def _line_styles(results: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Map each agent to its line: thick for the user's, and dashed for one that knows the task."""
    groups = {entry["agent"]: entry.get("group") for entry in results["leaderboard"]}
    colours = policy_colours(groups)
    return {
        agent: {
            "color": colours[agent],
            "lw": 3 if group == USER_GROUP else 1.7,
            "ls": "-" if group in (USER_GROUP, "unaided") else "--",
        }
        for agent, group in groups.items()
    }
