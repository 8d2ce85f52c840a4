"""Summarise the outcomes of a benchmark's jobs as the contents of results.json."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from apic_baselines._apps.benchmark.optima import denominator, is_aggregated, stored_optimum
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.process import Outcome
from apic_baselines._apps.benchmark.suites import SUITES, group_of
from apic_baselines._evaluation import intervals
from apic_baselines._evaluation.regret import (
    Regret,
    disproof_message,
    is_disproved,
    mark_unreliable,
    regret,
)
from apic_baselines._optimum.result import Optimum
from apic_gym import load_task

FORMAT_VERSION = 1
TIME_KEYS = "processor", "cpu_seconds", "curve_seconds"
_RUN_EXTRAS = "warnings", "file", "curve", "steps_used", "self_reported"


def summarise(
    jobs: Sequence[Job],
    outcomes: Mapping[str, Outcome],
    suite: str | None = None,
    budget: str = "small",
) -> dict[str, Any]:
    """Return the contents of results.json, given the outcome of each job by its key.

    A job whose `agent` is None found a task's optimal cost. Every other job is a run: one agent on
    one task with one seed. Tasks and runs are listed in the order of `jobs`, so the result does not
    depend on the order in which the jobs finished.
    """
    uses_exact = not suite or SUITES[suite].uses_exact
    optima = (job for job in jobs if job.agent is None)
    tasks = {job.task: _task_record(job, outcomes[job.key], uses_exact) for job in optima}
    for job in jobs:
        _withdraw_if_disproved(tasks[job.task], job, outcomes[job.key])
    runs = [
        _run_record(job, outcomes[job.key], tasks[job.task])
        for job in jobs
        if job.agent is not None
    ]
    groups = {job.agent: group_of(job.source) for job in jobs if job.agent is not None}
    entries = [
        leaderboard_entry(name, group, [run for run in runs if run["agent"] == name], tasks)
        for name, group in groups.items()
    ]
    entries.sort(key=ranking_key)
    ordered = [(job, outcomes[job.key]) for job in jobs]
    versions = [outcome["versions"] for _, outcome in ordered if "versions" in outcome]
    distinct_versions = list({str(each): each for each in versions}.values())
    return {
        "format_version": FORMAT_VERSION,
        "code": jobs[0].code,
        "suite": suite,
        "budget": budget if suite else None,
        "seeds": sorted({run["seed"] for run in runs}),
        "episodes": max(job.episodes for job in jobs),
        "versions": distinct_versions,
        "leaderboard": entries,
        "failures": [{"job": str(job), "error": o["error"]} for job, o in ordered if "error" in o],
        "tasks": list(tasks.values()),
        "runs": runs,
    }


def _task_record(job: Job, outcome: Outcome, uses_exact: bool) -> dict[str, Any]:
    """Return a task's record in results.json, from the job that found its optimum."""
    fields = {key: outcome.get(key) for key in ("optimum", "regret_kind")}
    is_exact = uses_exact and (fields["optimum"] or {}).get("exact") is not None
    fields["against"] = "exact" if is_exact else "bound"
    if (fields["optimum"] or {}).get("is_bracket"):
        fields["against"] = "bracket"
    return {"name": job.task, **fields, "definition": job.task_data}


def _withdraw_if_disproved(task: dict[str, Any], job: Job, outcome: Outcome) -> None:
    """Mark the optimum in `task` as unreliable if the job's agent cost clearly less.

    The optimum should be a lower bound, so such a run shows that it is wrong. The task's regrets
    then become differences instead of ratios. `outcome["ceiling"]` is the upper confidence bound on
    the true optimum that the run implies.
    """
    if not task["optimum"] or outcome.get("ceiling") is None:
        return
    optimum = stored_optimum(task)
    if outcome["ceiling"] < optimum.value and is_disproved(
        load_task(task["definition"]), optimum, outcome["ceiling"]
    ):
        reason = disproof_message(str(job.agent), outcome["score"]["adjusted_cost"], optimum)
        task |= {"optimum": dataclasses.asdict(mark_unreliable(optimum, reason))}
        task |= {"regret_kind": "difference", "against": "bound"}


def _run_record(job: Job, outcome: Outcome, task: dict[str, Any]) -> dict[str, Any]:
    """Return a run's record in results.json: its scores and regret, or why it has none.

    A run is one agent on one task with one seed. Its regret is cost/optimum or cost − optimum,
    using the variance-reduced `adjusted_cost`, and is None if the task has no optimum.
    """
    run = {key: getattr(job, key) for key in ("task", "agent", "seed", "steps", "episodes")}
    for key in "error", "declined":  # An agent declines a task that it does not support.
        if key in outcome:
            return run | {key: outcome[key]}
    extras = {key: outcome[key] for key in _RUN_EXTRAS if key in outcome}
    if job.wrappers:
        extras["wrappers"] = list(job.wrappers)
    return with_regret(run | outcome["score"] | extras, task)


def with_regret(run: dict[str, Any], task: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a run with its regret added, if the run has a score."""
    if "cost" not in run:
        return run
    if not (optimum := denominator(task)):
        return run | {"regret": None}
    cost, best = run["adjusted_cost"], optimum.value
    return run | {"regret": cost / best if task["regret_kind"] == "ratio" else cost - best}


def summarise_times(jobs: Sequence[Job], outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """Return the contents of times.json: what each run's training took, on which processor.

    Times differ between repeats of a command. They are kept apart so that results.json does not.
    """
    runs = [
        {key: getattr(job, key) for key in ("task", "agent", "seed")}
        | {key: outcomes[job.key][key] for key in TIME_KEYS if key in outcomes[job.key]}
        for job in jobs
        if job.agent is not None
    ]
    return {"format_version": FORMAT_VERSION, "runs": runs}


def leaderboard_entry(
    agent: str, group: str, runs: list[dict[str, Any]], tasks: dict[str, Any]
) -> dict[str, Any]:
    """Return an agent's leaderboard entry: its mean cost and regret on each task, and its IQM.

    The regret is cost/optimum or cost − optimum. The IQM is the interquartile mean of the ratio,
    over all seeds and all tasks that have a reliable ratio. The IQM is None if there is no such
    task, or if any of those runs has no score.
    """
    cells, ratios, optima = {}, [], []
    complete = True
    for name, task in tasks.items():
        planned = [run for run in runs if run["task"] == name]
        done = [run for run in planned if "cost" in run]
        failed = sum("error" in run for run in planned)
        cell: dict[str, Any] = {
            "cost": None,
            "regret": None,
            "failed": failed,
            "runs": len(planned),
        }
        cells[name] = cell
        if done:
            cell["cost"] = _estimate_to_json(intervals.mean([run["cost"] for run in done]))
        optimum = denominator(task)
        if done and optimum:
            cost = intervals.mean([run["adjusted_cost"] for run in done])
            cell["regret"] = _estimate_to_json(regret(cost, optimum, task["regret_kind"]))
        if optimum and is_aggregated(task):
            ratios.append([run["regret"] for run in done])
            optima.append(optimum)
            complete &= 0 < len(done) == len(planned)
    # A mean over only the runs that succeeded would be biased in the agent's favour.
    iqm = _estimate_to_json(_overall_regret(ratios, optima)) if ratios and complete else None
    return {"agent": agent, "iqm": iqm, "tasks": cells, "group": group}


def _overall_regret(ratios: list[list[float]], optima: list[Optimum]) -> Regret:
    """Return the interquartile mean of the cost ratios, which are indexed [task][seed].

    The confidence interval includes the uncertainty of the `optima`, one for each task. To be safe,
    it takes the largest relative standard error and the largest relative systematic error (`doubt`)
    among them.
    """
    stderr, doubt = np.max(
        [(best.stderr / best.value, best.doubt / best.value) for best in optima], 0
    )
    # The ratios are already divided by the optima, so an optimum of 1 only adds their errors.
    unit = Optimum(1.0, float(stderr), True, "", doubt=float(doubt))
    return regret(intervals.interquartile_mean(ratios), unit, "ratio")


def _estimate_to_json(estimate: intervals.Estimate | Regret) -> dict[str, Any]:
    """Return an estimate as JSON data. `low` and `high` are None if it has no finite interval.

    That is the case when there is only one seed.
    """
    has_interval = math.isfinite(estimate.high - estimate.low)
    ends = {"low": estimate.low, "high": estimate.high}
    least = getattr(estimate, "least", None)  # Against the upper end of a bracket.
    values = {"value": estimate.value} | ({} if least is None else {"least": least})
    return values | (ends if has_interval else dict.fromkeys(ends))


def ranking_key(entry: dict[str, Any]) -> list[float]:
    """Return a leaderboard entry's sort key: its IQM, and then its cost on each task in turn."""
    estimates = entry["iqm"], *(cell["cost"] for cell in entry["tasks"].values())
    return [estimate["value"] if estimate else math.inf for estimate in estimates]
