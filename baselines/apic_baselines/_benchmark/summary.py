"""From the outcomes of the jobs to the contents of results.json."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from apic_baselines._benchmark import statistics
from apic_baselines._benchmark.plan import Job
from apic_baselines._benchmark.process import Outcome

FORMAT_VERSION = 1


def summarise(jobs: Sequence[Job], outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """Gather the outcomes, given by key, in the order of the plan, whatever order they came in."""
    tasks = {job.task: _task(job, outcomes[job.key]) for job in jobs if job.agent is None}
    runs = [_run(job, outcomes[job.key], tasks[job.task]) for job in jobs if job.agent is not None]
    agents = dict.fromkeys(run["agent"] for run in runs)
    entries = [_entry(name, [r for r in runs if r["agent"] == name], tasks) for name in agents]
    entries.sort(key=_rank)
    ordered = [(job, outcomes[job.key]) for job in jobs]
    versions = [outcome["versions"] for _, outcome in ordered if "versions" in outcome]
    return {
        "format_version": FORMAT_VERSION,
        "seeds": sorted({run["seed"] for run in runs}),
        "episodes": runs[0]["episodes"],
        "versions": list({str(found): found for found in versions}.values()),
        "leaderboard": entries,
        "failures": [{"job": str(job), "error": o["error"]} for job, o in ordered if "error" in o],
        "tasks": list(tasks.values()),
        "runs": runs,
    }


def _task(job: Job, outcome: Outcome) -> dict[str, Any]:
    found = {key: outcome.get(key) for key in ("optimum", "regret_kind")}
    return {"name": job.task, **found, "definition": job.task_data}


def _run(job: Job, outcome: Outcome, task: dict[str, Any]) -> dict[str, Any]:
    run = {key: getattr(job, key) for key in ("task", "agent", "seed", "steps", "episodes")}
    if "error" in outcome:
        return run | {"error": outcome["error"]}
    regret = None
    if task["optimum"]:
        cost, best = outcome["score"]["adjusted_cost"], task["optimum"]["value"]
        regret = cost / best if task["regret_kind"] == "ratio" else cost - best
    extras = {key: outcome[key] for key in ("warnings", "file", "curve") if key in outcome}
    return run | outcome["score"] | {"regret": regret} | extras


def _entry(agent: str, runs: list[dict[str, Any]], tasks: dict[str, Any]) -> dict[str, Any]:
    cells, ratios, complete = {}, [], True
    for name, task in tasks.items():
        planned = [run for run in runs if run["task"] == name]
        done = [run for run in planned if "error" not in run]
        regrets = [run["regret"] for run in done if run["regret"] is not None]
        cells[name] = {
            "cost": statistics.mean([run["cost"] for run in done]) if done else None,
            "regret": statistics.mean(regrets) if regrets else None,
            "failed": len(planned) - len(done),
        }
        if task["regret_kind"] == "ratio" and task["optimum"]["reliable"]:
            ratios.append(regrets)
            complete &= len(done) == len(planned)
    # A mean over only the runs that succeeded would flatter the agent.
    iqm = statistics.interquartile_mean(ratios) if ratios and complete else None
    return {"agent": agent, "iqm": iqm, "tasks": cells}


def _rank(entry: dict[str, Any]) -> list[float]:
    """By the IQM and, among agents without one, by the cost on each task in turn."""
    estimates = entry["iqm"], *(cell["cost"] for cell in entry["tasks"].values())
    return [estimate["value"] if estimate else math.inf for estimate in estimates]
