"""Format a benchmark's results as tables: rows of text, Markdown and CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from apic_baselines._agents.registry import LEARNERS, aided_note
from apic_baselines._apps.benchmark.optima import denominator, reachable_score, reliable_denominator
from apic_baselines._apps.benchmark.published import published_folder
from apic_baselines._apps.benchmark.suites import GROUPS, SUITES, USER_GROUP, is_over_budget
from apic_gym._interface import format_number

_COLUMNS = [
    *("task", "agent", "seed", "steps", "episodes"),
    *("cost", "stderr", "adjusted_cost", "work", "distance", "clipped"),
    *("optimum", "optimum_reliable", "regret", "regret_kind", "error"),
]
_STEP_COLUMNS = "steps_used", "self_reported"  # These follow if any run has them.


def leaderboard(results: dict[str, Any]) -> list[list[str]]:
    """Return the leaderboard as rows of text: a header, the agents, and the optimal costs.

    Each agent has its IQM (the interquartile mean of cost/optimum over tasks and seeds) and a cell
    for each task. The agents are sorted from best to worst. For a suite (a fixed set of tasks and
    budgets), they are first grouped by how much they know about the task.
    """
    tasks, entries = results["tasks"], results["leaderboard"]
    if is_grouped := bool(results.get("suite")):
        entries = sorted(entries, key=lambda entry: [USER_GROUP, *GROUPS].index(entry["group"]))
    headings = ["group"] * is_grouped + ["seeds", "steps"] * bool(published_folder(results))
    rows = [["agent", *headings, "IQM", *(task["name"] for task in tasks)]]
    for entry in entries:
        facts = _facts_of(entry, results)
        iqm = _format_estimate(entry["iqm"], ".3f") if entry["iqm"] else "–"
        cells = (_format_cell(entry["tasks"][task["name"]], task) for task in tasks)
        rows.append([entry["agent"], *(facts[name] for name in headings), iqm, *cells])
    blanks = [""] * (1 + len(headings))
    if any(task.get("against") == "bound" and reachable_score(task) is not None for task in tasks):
        rows.append(["known to be reachable", *blanks, *map(_format_reachable, tasks)])
    return [*rows, ["optimal cost", *blanks, *map(_format_optimum, tasks)]]


def _facts_of(entry: dict[str, Any], results: dict[str, Any]) -> dict[str, str]:
    """Return an agent's group, its number of seeds, and how its steps of training are known."""
    runs = [run for run in results["runs"] if run["agent"] == entry["agent"] and "cost" in run]
    counts = sorted(set(Counter(run["task"] for run in runs).values())) or [0]
    steps = "counted" if any(run.get("steps_used") for run in runs) else "–"
    if any(run.get("self_reported") for run in runs):
        steps = "self-reported"
    if any(is_over_budget(run.get("steps_used"), run["steps"]) for run in runs):
        steps = "over budget"
    seeds = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
    return {"group": entry.get("group", ""), "seeds": seeds, "steps": steps}


def _how_to_read(results: dict[str, Any]) -> Iterator[str]:
    """Yield the notes on what an entry is, and on how many seeds and episodes it rests."""
    opening = (
        "Each entry is the cost divided by the optimal cost, so 1 is the best possible: a mean"
    )
    closing = "IQM is the interquartile mean over all tasks and seeds."
    if not published_folder(results):
        seeds = len(results["seeds"])
        interval = "with a 95% interval" if seeds > 1 else "which gives no interval"
        sample = f"{seeds} seed{'s' * (seeds > 1)} of {results['episodes']} episodes"
        yield f"{opening} over {sample}, {interval}. {closing}"
        return
    suite = SUITES[results["suite"]]
    yield f"{opening} over seeds of {suite.episodes:,} episodes, with a 95% interval. {closing}"
    for run in results["runs"]:
        if run["episodes"] != suite.episodes:
            yield f"{run['agent']} was scored on {run['episodes']:,} episodes for each seed."
    if results["seeds"]:
        yield "Only the group 'yours' was run here. The other rows are the published runs."
    shown = {task["name"] for task in results["tasks"]}
    if missing := [name for name in suite.tasks if name not in shown]:
        yield f"This is not the whole suite, since it lacks {', '.join(missing)}."


def notes(results: dict[str, Any]) -> list[str]:
    """Return the notes under the leaderboard: how to read it, then any warnings and failures.

    A note that several seeds would repeat appears only once.
    """
    lines = list(_how_to_read(results))
    if exact := [task["name"] for task in results["tasks"] if task.get("against") == "exact"]:
        lines.append(
            f"The optimal cost is exact on {', '.join(exact)}. Elsewhere it is a lower bound."
        )
    if suite := results.get("suite"):
        steps = SUITES[suite].budgets[results.get("budget", "small")]
        lines.append(
            f"Suite {suite} allows {steps:,} steps of training. Unaided learners see "
            "only the env, aided ones get help from the task, and model-based agents know its "
            "equations."
        )
    elif aided := [
        name
        for name, learner in LEARNERS.items()
        if learner.is_shaped and name in (e["agent"] for e in results["leaderboard"])
    ]:
        lines.append(aided_note(aided))
    for task in results["tasks"]:
        name, optimum = task["name"], denominator(task)
        if optimum and optimum.warning:
            lines.append(f"{name}: {optimum.warning}")
        if optimum is None:
            lines.append(f"{name} shows plain costs, outside the IQM: its optimum is missing.")
        elif optimum.is_bracket:
            place = "" if optimum.reliable else ", outside the IQM"
            lines.append(f"{name} shows ranges{place}: its optimum is only known within a bracket.")
        elif not optimum.reliable:
            lines.append(
                f"{name} shows plain costs, outside the IQM: its optimum is unreliable "
                f"({optimum.reason})."
            )
        elif task["regret_kind"] == "difference":
            lines.append(
                f"{name} shows cost minus the optimum, outside the IQM: "
                "its optimum is too small for a ratio to be meaningful."
            )
    for run in (run for run in results["runs"] if not run.get("published")):
        if run.get("self_reported") and (run["steps"] or suite):
            lines.append(
                f"{run['agent']} is self-reported: it took no steps in the envs here, or took them "
                "inside JAX functions, where they cannot be counted."
            )
        if "declined" in run:
            lines.append(f"{run['agent']} declines {run['task']}: {run['declined']}")
        # Skip a warning that was already listed for the task as a whole.
        new_warnings = (
            text for text in run.get("warnings", []) if f"{run['task']}: {text}" not in lines
        )
        lines += [f"{run['agent']} on {run['task']}: {text}" for text in new_warnings]
    lines += [f"Failed: {failure['job']}: {failure['error']}" for failure in results["failures"]]
    return list(dict.fromkeys(lines))


def to_markdown(results: dict[str, Any]) -> str:
    """Return the leaderboard and its notes as Markdown."""
    table = markdown_table(leaderboard(results))
    return "\n\n".join([table, *map(_escape_markdown, notes(results))]) + "\n"


def markdown_table(rows: list[list[str]], text_columns: int = 1) -> str:
    """Return a header and its rows as Markdown. Columns after the text are aligned to the right."""
    header, *body = ([_escape_markdown(cell) for cell in row] for row in rows)
    rule = ["---"] * text_columns + ["---:"] * (len(header) - text_columns)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body))


def to_csv(results: dict[str, Any]) -> str:
    """Return the results as CSV, with one row for each agent, task and seed.

    If an agent declined a task as unsupported, its reason goes in the column "error".
    """
    text = io.StringIO()
    added = [key for key in _STEP_COLUMNS if any(key in run for run in results["runs"])]
    writer = csv.DictWriter(text, _COLUMNS + added, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    tasks = {task["name"]: task for task in results["tasks"]}
    for run in results["runs"]:
        task = tasks[run["task"]]
        row = {"error": run.get("declined")} | run | {"regret_kind": task["regret_kind"]}
        if optimum := denominator(task):
            row |= {"optimum": optimum.value, "optimum_reliable": optimum.reliable}
        writer.writerow({key: _escape_formula(value) for key, value in row.items()})
    return text.getvalue()


def _format_cell(entry: dict[str, Any], task: dict[str, Any]) -> str:
    """Format an agent's regret on one task, or its cost if the task has no reliable optimum.

    The regret is cost/optimum or cost − optimum. If no seed has a score, the cell says "failed",
    "not run" or, if the agent does not support the task, "declines".
    """
    if entry["cost"] is None:
        if entry["failed"]:
            return "failed"
        # Results from earlier releases lack the number of runs, and had a run on every task.
        return "not run" if entry.get("runs") == 0 else "declines"
    if entry["regret"] is None or not (reliable_denominator(task) or "least" in entry["regret"]):
        text = "cost " + _format_estimate(entry["cost"], ".4g")
    else:
        text = _format_estimate(
            entry["regret"], ".3f" if task["regret_kind"] == "ratio" else "+.3g"
        )
    return text + (f", {entry['failed']} failed" if entry["failed"] else "")


def _format_estimate(estimate: dict[str, Any], form: str) -> str:
    """Format an estimate as "value (low, high)", using the format specification `form`."""
    if form == ".3f" and estimate["value"] >= 2:  # Large ratios need fewer decimals.
        form = ".2f" if estimate["value"] < 10 else ".1f"
    text = format(estimate["value"], form)
    if "least" in estimate:
        text = f"{estimate['least']:{form}} to {text}"
    if estimate["low"] is None:
        return text
    return f"{text} ({estimate['low']:{form}}, {estimate['high']:{form}})"


def _format_optimum(task: dict[str, Any]) -> str:
    """Format a task's optimal cost for the last row of the leaderboard."""
    optimum = denominator(task)
    if optimum is None:
        return "failed"
    if optimum.is_bracket and optimum.attained is not None:
        return f"{format_number(optimum.value, 4)} to {format_number(optimum.attained, 4)}"
    return format_number(optimum.value, 4) + ("" if optimum.reliable else " (unreliable)")


def _format_reachable(task: dict[str, Any]) -> str:
    """Format the lowest score on a task that some policy is known to reach."""
    score = reachable_score(task)
    return (
        "–" if score is None else format(score, ".3f" if task["regret_kind"] == "ratio" else "+.3g")
    )


def _escape_markdown(text: str) -> str:
    """Escape Markdown's special characters, and collapse the text to one line."""
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))


def _escape_formula(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
