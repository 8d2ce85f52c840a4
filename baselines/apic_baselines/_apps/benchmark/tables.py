"""A benchmark's results as tables: plain rows, Markdown and CSV."""

import csv
import io
import re
from typing import Any

from apic_baselines._agents.settings import SETTINGS, aided_note
from apic_baselines._apps.benchmark.suites import GROUPS, SUITES, USERS
from apic_gym._interface.support import plainly

_COLUMNS = [
    *("task", "agent", "seed", "steps", "episodes"),
    *("cost", "stderr", "adjusted_cost", "work", "distance", "clipped"),
    *("optimum", "optimum_reliable", "regret", "regret_kind", "error"),
]


def leaderboard(results: dict[str, Any]) -> list[list[str]]:
    """A header, the agents from best to worst, and the optima. A suite ranks each group apart."""
    tasks, entries = results["tasks"], results["leaderboard"]
    if is_grouped := bool(results.get("suite")):
        entries = sorted(entries, key=lambda entry: [USERS, *GROUPS].index(entry["group"]))
    rows = [["agent", *["group"] * is_grouped, "IQM", *(task["name"] for task in tasks)]]
    for entry in entries:
        group = [entry["group"]] if is_grouped else []
        iqm = _estimate(entry["iqm"], ".3f") if entry["iqm"] else "–"
        cells = (_cell(entry["tasks"][task["name"]], task) for task in tasks)
        rows.append([entry["agent"], *group, iqm, *cells])
    return [*rows, ["optimal cost", *[""] * is_grouped, "", *map(_optimum, tasks)]]


def notes(results: dict[str, Any]) -> list[str]:
    """How to read the leaderboard, and whatever limits it."""
    seeds, episodes = len(results["seeds"]), results["episodes"]
    spread = "with a 95% interval" if seeds > 1 else "which gives no interval"
    lines = [
        f"Each entry is the cost over the optimum, so 1 is the best possible: a mean over {seeds} "
        f"seed{'s' * (seeds > 1)} of {episodes} episodes, {spread}. "
        "IQM is the interquartile mean over all tasks and seeds."
    ]
    if suite := results.get("suite"):
        lines.append(
            f"Suite {suite} allows {SUITES[suite].steps:,} steps of training. Unaided learners see "
            "only the env, aided ones get help from the task, and model-based agents know its "
            "equations."
        )
    elif aided := [
        name for name in SETTINGS if name in (e["agent"] for e in results["leaderboard"])
    ]:
        lines.append(aided_note(aided))
    for task in results["tasks"]:
        name, optimum = task["name"], task["optimum"]
        if optimum and optimum.get("warning"):
            lines.append(f"{name}: {optimum['warning']}")
        if optimum is None:
            lines.append(f"{name} shows plain costs, outside the IQM: its optimum is missing.")
        elif not optimum["reliable"]:
            lines.append(
                f"{name} shows plain costs, outside the IQM: its optimum is unreliable "
                f"({optimum['reason']})."
            )
        elif task["regret_kind"] == "difference":
            lines.append(
                f"{name} shows cost minus the optimum, outside the IQM: no ratio would mean much."
            )
    for run in results["runs"]:
        if "declined" in run:
            lines.append(f"{run['agent']} declines {run['task']}: {run['declined']}")
        own = (text for text in run.get("warnings", []) if f"{run['task']}: {text}" not in lines)
        lines += [f"{run['agent']} on {run['task']}: {text}" for text in own]
    lines += [f"Failed: {failure['job']}: {failure['error']}" for failure in results["failures"]]
    return list(dict.fromkeys(lines))


def markdown(results: dict[str, Any]) -> str:
    """The leaderboard and its notes."""
    header, *rows = ([_escape(cell) for cell in row] for row in leaderboard(results))
    rule = ["---", *["---:"] * (len(header) - 1)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    return "\n\n".join([table, *map(_escape, notes(results))]) + "\n"


def comma_separated(results: dict[str, Any]) -> str:
    """One row for each agent, task and seed."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    tasks = {task["name"]: task for task in results["tasks"]}
    for run in results["runs"]:
        task = tasks[run["task"]]
        row = {"error": run.get("declined")} | run | {"regret_kind": task["regret_kind"]}
        if task["optimum"]:
            row |= {
                "optimum": task["optimum"]["value"],
                "optimum_reliable": task["optimum"]["reliable"],
            }
        writer.writerow({key: _inert(value) for key, value in row.items()})
    return text.getvalue()


def _cell(entry: dict[str, Any], task: dict[str, Any]) -> str:
    if entry["cost"] is None:
        return "failed" if entry["failed"] else "declines"
    if entry["regret"] is None or not task["optimum"]["reliable"]:
        text = "cost " + _estimate(entry["cost"], ".4g")
    else:
        text = _estimate(entry["regret"], ".3f" if task["regret_kind"] == "ratio" else "+.3g")
    return text + (f", {entry['failed']} failed" if entry["failed"] else "")


def _estimate(estimate: dict[str, Any], form: str) -> str:
    if form == ".3f" and estimate["value"] >= 2:  # Far from the optimum, fewer digits tell all.
        form = ".2f" if estimate["value"] < 10 else ".1f"
    text = format(estimate["value"], form)
    if estimate["low"] is None:
        return text
    return f"{text} ({estimate['low']:{form}}, {estimate['high']:{form}})"


def _optimum(task: dict[str, Any]) -> str:
    optimum = task["optimum"]
    if optimum is None:
        return "failed"
    return plainly(optimum["value"], 4) + ("" if optimum["reliable"] else " (unreliable)")


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from reading text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
