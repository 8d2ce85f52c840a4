"""Add the runs of a benchmark to the published ones, and regenerate the pages that show them.

Usage: .venv/bin/python scripts/publish_runs.py [FOLDER ...]

Each FOLDER is the output of `apic benchmark --suite v2` with built-in agents. A run replaces the
published one of the same agent, task, seed and budget. The script then rewrites each generated
section of README.md and docs/leaderboard.md, and draws their figures.
"""

import argparse
import datetime
import json
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from apic_baselines._apps.benchmark import aggregate_figures, aggregates, published, tables
from apic_baselines._apps.benchmark.plan import BUILT_IN, plan_jobs
from apic_baselines._apps.benchmark.suites import SUITES
from apic_baselines._apps.benchmark.summary import summarise
from apic_baselines._apps.benchmark.work import run_job
from apic_baselines._apps.plots import save_figure
from apic_gym._interface import files

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "README.md", ROOT / "docs/leaderboard.md"
SUITE = "v2"
# What a published run leaves out, since it is derived, is stored once, or names a local file.
_OMITTED = "agent", "regret", "file", "processor"

Record = dict[str, Any]


def add_runs(folder: Path, destination: Path) -> None:
    """Merge the runs in a benchmark's folder into the agents' files in `destination`."""
    results, times = (
        json.loads((folder / name).read_text("utf-8")) for name in ("results.json", "times.json")
    )
    if results["suite"] != SUITE or results["failures"] or len(results["versions"]) != 1:
        raise SystemExit(f"{folder} must hold runs of {SUITE}, without failures, on one machine")
    date = datetime.date.fromtimestamp((folder / "results.json").stat().st_mtime).isoformat()
    runs = [run | time for run, time in zip(results["runs"], times["runs"], strict=True)]
    for agent in {run["agent"] for run in runs} & {*BUILT_IN}:
        path = destination / f"{agent}.json"
        data = published.read_published(path) if path.exists() else {"made_with": [], "runs": []}
        kept = {identity(run): run for run in data["runs"]}
        for run in (run for run in runs if run["agent"] == agent):
            record = {key: rounded(value) for key, value in run.items() if key not in _OMITTED}
            record["command"] = command_of(run, results["budget"])
            if "declined" not in run:
                origin = {"date": date, "code": results["code"], "processor": run["processor"]}
                origin["versions"] = results["versions"][0]
                if origin not in data["made_with"]:
                    data["made_with"].append(origin)
                record["made_with"] = data["made_with"].index(origin)
            kept[identity(run)] = record
        write_agent(path, agent, data["made_with"], [kept[key] for key in sorted(kept)])


def identity(run: Record) -> tuple[int, str, int]:
    """Return what tells one agent's runs apart."""
    return run["steps"] or 0, run["task"], run["seed"]


def command_of(run: Record, budget: str) -> str:
    """Return the shortest command whose last run is this one."""
    options = f"--agents {run['agent']} --tasks {run['task']} --seeds {run['seed'] + 1}"
    suite = SUITES[SUITE]
    if run["episodes"] != suite.fewer_episodes.get(run["agent"], suite.episodes):
        options += f" --episodes {run['episodes']}"
    return f"apic benchmark --suite {SUITE} --budget {budget} {options}"


def rounded(value: Any) -> Any:
    """Round the floats in JSON data to six digits, which is as much as the simulator has."""
    if isinstance(value, list):
        return list(map(rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def write_agent(path: Path, agent: str, made_with: list[Record], runs: list[Record]) -> None:
    """Write an agent's file with one run on each line, so that a change to it is easy to review."""

    def lines(records: list[Record]) -> str:
        return ",\n".join(json.dumps(each, allow_nan=False) for each in records)

    header = f'"format_version": {published.FORMAT_VERSION}, "agent": "{agent}"'
    body = f'"made_with": [\n{lines(made_with)}\n],\n"runs": [\n{lines(runs)}\n]'
    files.write_text(path, f"{{{header},\n{body}}}\n")


def published_results(budget: str) -> Record:
    """Return the published runs at one budget, as the benchmark would show them."""
    jobs = plan_jobs([], [*SUITES[SUITE].tasks], 1, None, 2)
    outcomes = {job.key: run_job(job) for job in jobs}  # These look up the reference optima.
    return published.with_published(summarise(jobs, outcomes, SUITE, budget))


def leaderboard_table(budget: str) -> str:
    """Return the table of one budget. The controllers do not train, so only the first has them."""
    rows = tables.leaderboard(published_results(budget))
    kept = [row for row in rows if budget == "small" or row[1] not in ("model-based", "")]
    return tables.markdown_table(kept)


def headline_table() -> str:
    """Return the README's table: the median run of the best unaided learner at each budget."""
    small, large = map(published_results, ("small", "large"))

    def best(results: Record, task: str, is_wanted: Callable[[Record], bool]) -> str:
        runs = [run for run in results["runs"] if run["task"] == task and "cost" in run]
        agents = [entry["agent"] for entry in results["leaderboard"] if is_wanted(entry)]
        rows = [[run["regret"] for run in runs if run["agent"] == agent] for agent in agents]
        return f"{min(statistics.median(row) for row in rows if row):.2f}"

    rows = [["task", "what it tests", "2¹⁹ steps", "2²⁴ steps", "our expert"]]
    for task, purpose in SUITES[SUITE].tasks.items():
        learned = [best(each, task, lambda e: e["group"] == "unaided") for each in (small, large)]
        rows.append([task, purpose, *learned, best(small, task, lambda e: e["agent"] == "optimal")])
    return tables.markdown_table(rows, text_columns=2)


def improvement_table() -> str:
    """Return the probability that the best unaided learner improves on each other learner."""
    results = published_results("small")
    groups = {entry["agent"]: entry["group"] for entry in results["leaderboard"]}
    rows = [["a run of", "costs less than one of", "with the probability"]]
    for pair in aggregates.improvements(results):
        if groups[pair["rival"]] != "model-based":
            chance = "{value:.2f} ({low:.2f}, {high:.2f})".format(**pair)
            rows.append([pair["agent"], pair["rival"], chance])
    return tables.markdown_table(rows, text_columns=2)


SECTIONS: dict[str, Callable[[], str]] = {
    "small": lambda: leaderboard_table("small"),
    "large": lambda: leaderboard_table("large"),
    "headline": headline_table,
    "improvement": improvement_table,
}


def regenerated(text: str) -> str:
    """Return a page with fresh contents between each <!-- generated: NAME --> and <!-- end -->."""
    return re.sub(
        r"(?s)(<!-- generated: (\w+) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{SECTIONS[match[2]]()}\n\n{match[3]}",
        text,
    )


def main() -> None:
    """Add the runs, and bring the pages and their figures up to date."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER")
    for folder in parser.parse_args().folders:
        add_runs(folder, published.FOLDER / SUITE)
    for page in PAGES:
        files.write_text(page, regenerated(page.read_text("utf-8")))
    small = published_results("small")
    for name, figure in {
        "profiles": aggregate_figures.draw_profiles(small),
        "progress": aggregate_figures.draw_progressions(small),
    }.items():
        assert figure is not None
        save_figure(figure, ROOT / f"docs/media/{name}.png")


if __name__ == "__main__":
    main()
