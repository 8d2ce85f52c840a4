"""The published runs of a suite, which ship as data, and how they join a user's results.

Each agent has a JSON file in `published/<suite>/`. Its `runs` are records as in results.json and
times.json, without the regret. Each names its `command`, and an index into the file's `made_with`,
which lists the source digest, the processor, the versions and the date.
"""

import json
from pathlib import Path
from typing import Any

from apic_baselines._agents.formats import check_version
from apic_baselines._apps.benchmark.suites import SUITES, USER_GROUP, group_of
from apic_baselines._apps.benchmark.summary import leaderboard_entry, ranking_key, with_regret

FORMAT_VERSION = 1
FOLDER = Path(__file__).with_name("published")


def published_folder(results: dict[str, Any]) -> Path | None:
    """Return the folder of the published runs that are comparable with these results, if any."""
    name = SUITES[results["suite"]].published if results.get("suite") else None
    return FOLDER / name if name else None


def read_published(path: Path) -> dict[str, Any]:
    """Read one agent's file."""
    data = json.loads(path.read_text(encoding="utf-8"))
    check_version(data, FORMAT_VERSION)
    return data


def shown_name(results: dict[str, Any], agent: str) -> str:
    """Return the name under which the tables and figures show one of the results' own agents."""
    return f"{agent} (yours)" if published_folder(results) else agent


def with_published(results: dict[str, Any]) -> dict[str, Any]:
    """Return the results as they are shown: together with the suite's published runs, if any.

    The results' own agents then form the group "yours". Published runs are scored against the same
    optima, and are marked by the key "published".
    """
    if not (folder := published_folder(results)):
        return results
    tasks = {task["name"]: task for task in results["tasks"]}
    budget = SUITES[results["suite"]].budgets[results["budget"]]
    runs = [run | {"agent": shown_name(results, run["agent"])} for run in results["runs"]]
    entries = [
        entry | {"agent": shown_name(results, entry["agent"]), "group": USER_GROUP}
        for entry in results["leaderboard"]
    ]
    for path in sorted(folder.glob("*.json")):
        data = read_published(path)
        agent = data["agent"]
        theirs = [
            with_regret(run | {"agent": agent, "published": True}, tasks[run["task"]])
            for run in data["runs"]
            if run["task"] in tasks and run["steps"] in (budget, None)  # Controllers do not train.
        ]
        if theirs:
            runs += theirs
            entries.append(leaderboard_entry(agent, group_of(agent), theirs, tasks))
    return results | {"runs": runs, "leaderboard": sorted(entries, key=ranking_key)}
