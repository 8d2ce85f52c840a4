"""From the outcomes of the jobs to the contents of results.json."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.process import Outcome
from apic_baselines._apps.benchmark.suites import group_of
from apic_baselines._evaluation import intervals
from apic_baselines._evaluation.regret import Regret, disproof, is_disproved, regret, withdrawn
from apic_baselines._optimum.result import Optimum
from apic_gym import load_task

FORMAT_VERSION = 1


def summarise(
    jobs: Sequence[Job], outcomes: Mapping[str, Outcome], suite: str | None = None
) -> dict[str, Any]:
    """Gather the outcomes, given by key, in the order of the plan, whatever order they came in."""
    tasks = {job.task: _task(job, outcomes[job.key]) for job in jobs if job.agent is None}
    for job in jobs:
        _withdraw_if_disproved(tasks[job.task], job, outcomes[job.key])
    runs = [_run(job, outcomes[job.key], tasks[job.task]) for job in jobs if job.agent is not None]
    groups = {job.agent: group_of(job.source) for job in jobs if job.agent is not None}
    entries = [
        _entry(name, [run for run in runs if run["agent"] == name], tasks) | {"group": group}
        for name, group in groups.items()
    ]
    entries.sort(key=_rank)
    ordered = [(job, outcomes[job.key]) for job in jobs]
    versions = [outcome["versions"] for _, outcome in ordered if "versions" in outcome]
    return {
        "format_version": FORMAT_VERSION,
        "code": jobs[0].code,
        "suite": suite,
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


def _withdraw_if_disproved(task: dict[str, Any], job: Job, outcome: Outcome) -> None:
    """A run that costs clearly less than the optimum shows that no ratio to it means anything."""
    if not task["optimum"] or outcome.get("ceiling") is None:
        return
    optimum = _as_optimum(task["optimum"])
    if outcome["ceiling"] < optimum.value and is_disproved(
        load_task(task["definition"]), optimum, outcome["ceiling"]
    ):
        reason = disproof(str(job.agent), outcome["score"]["adjusted_cost"], optimum)
        task |= {"optimum": dataclasses.asdict(withdrawn(optimum, reason))}
        task |= {"regret_kind": "difference"}


def _run(job: Job, outcome: Outcome, task: dict[str, Any]) -> dict[str, Any]:
    run = {key: getattr(job, key) for key in ("task", "agent", "seed", "steps", "episodes")}
    for key in outcome.keys() & {"error", "declined"}:
        return run | {key: outcome[key]}
    excess = None
    if task["optimum"]:
        cost, best = outcome["score"]["adjusted_cost"], task["optimum"]["value"]
        excess = cost / best if task["regret_kind"] == "ratio" else cost - best
    extras = {key: outcome[key] for key in ("warnings", "file", "curve") if key in outcome}
    return run | outcome["score"] | {"regret": excess} | extras


def _entry(agent: str, runs: list[dict[str, Any]], tasks: dict[str, Any]) -> dict[str, Any]:
    cells, ratios, optima, complete = {}, [], [], True
    for name, task in tasks.items():
        planned = [run for run in runs if run["task"] == name]
        done = [run for run in planned if "cost" in run]
        failed = sum("error" in run for run in planned)
        cell: dict[str, Any] = {"cost": None, "regret": None, "failed": failed}
        cells[name] = cell
        if done:
            cell["cost"] = _stored(intervals.mean([run["cost"] for run in done]))
        if done and task["optimum"]:
            cost = intervals.mean([run["adjusted_cost"] for run in done])
            cell["regret"] = _stored(
                regret(cost, _as_optimum(task["optimum"]), task["regret_kind"])
            )
        if task["regret_kind"] == "ratio" and task["optimum"]["reliable"]:
            ratios.append([run["regret"] for run in done])
            optima.append(_as_optimum(task["optimum"]))
            complete &= len(done) == len(planned)
    # A mean over only the runs that succeeded would flatter the agent.
    iqm = _stored(_overall(ratios, optima)) if ratios and complete else None
    return {"agent": agent, "iqm": iqm, "tasks": cells}


def _overall(ratios: list[list[float]], optima: list[Optimum]) -> Regret:
    """The IQM. Its interval takes every optimum to be as uncertain as the least certain one."""
    stderr, doubt = np.max(
        [(best.stderr / best.value, best.doubt / best.value) for best in optima], 0
    )
    unit = Optimum(1.0, float(stderr), True, "", doubt=float(doubt))
    return regret(intervals.interquartile_mean(ratios), unit, "ratio")


def _stored(estimate: intervals.Estimate | Regret) -> dict[str, Any]:
    """A value and its interval, if it has one: a single seed gives none."""
    known = math.isfinite(estimate.high - estimate.low)
    ends = {"low": estimate.low, "high": estimate.high}
    return {"value": estimate.value} | (ends if known else dict.fromkeys(ends))


def _as_optimum(data: Mapping[str, Any]) -> Optimum:
    """JSON has null for a number that is not finite."""
    fields: dict[str, Any] = {k: math.inf if value is None else value for k, value in data.items()}
    return Optimum(**fields)


def _rank(entry: dict[str, Any]) -> list[float]:
    """By the IQM and, among agents without one, by the cost on each task in turn."""
    estimates = entry["iqm"], *(cell["cost"] for cell in entry["tasks"].values())
    return [estimate["value"] if estimate else math.inf for estimate in estimates]
