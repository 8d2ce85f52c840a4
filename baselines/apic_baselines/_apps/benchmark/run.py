"""Run a benchmark and write its results. Jobs that an earlier run finished are not repeated."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apic_baselines._agents.formats import write_json
from apic_baselines._apps.benchmark import executors, figures, report, tables
from apic_baselines._apps.benchmark.aggregates import improvements
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.process import Outcome
from apic_baselines._apps.benchmark.published import shown_name, with_published
from apic_baselines._apps.benchmark.store import Store, back_up_earlier_results
from apic_baselines._apps.benchmark.summary import summarise, summarise_times
from apic_baselines._apps.plots import save_figure
from apic_gym._interface import Progress, files


def run_jobs(
    jobs: Sequence[Job],
    out: Path,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Outcome]:
    """Run the jobs that are not yet saved in `out`, and return all outcomes by job key.

    The jobs run in `workers` local processes, or on the Dask cluster at the address `scheduler`. A
    job that failed, or whose agent declined the task as unsupported, is not saved, so the next run
    retries it.
    """
    store = Store(out)
    distinct = {job.key: job for job in jobs}
    back_up_earlier_results(out, jobs[0].code)  # `code` is a hash of apic-gym's source.
    outcomes = {key: saved for key, job in distinct.items() if (saved := store.load(job))}
    pending = [job for key, job in distinct.items() if key not in outcomes]
    if not pending:
        return outcomes
    if scheduler is None:
        finished = executors.run_locally(pending, workers)
    else:
        finished = executors.run_on_cluster(pending, scheduler)
    bar = Progress("benchmark", progress, len(distinct), "job", done=len(outcomes), keep=True)
    with bar, contextlib.closing(finished):
        for job, outcome in finished:
            if "error" in outcome:
                warnings.warn(f"{job} failed: {outcome['error']}", stacklevel=2)
            elif "declined" not in outcome:
                store.save(job, outcome)
            # Read the outcome back, so that this run and a resumed one see identical data.
            outcomes[job.key] = store.load(job) or outcome
            bar.note(f"finished {job}")
            bar.update()
    return outcomes


def write_results(
    jobs: Sequence[Job],
    outcomes: dict[str, Outcome],
    out: Path,
    progress: bool = False,
    suite: str | None = None,
    budget: str = "small",
) -> dict[str, Any]:
    """Write results.json, times.json, results.csv, leaderboard.md, gaps.png and report.html.

    Returns the results as they are shown, which include any published runs of the suite.
    """
    with Progress("summarising", progress, often_brief=True):
        own, times = summarise(jobs, outcomes, suite, budget), summarise_times(jobs, outcomes)
        timed_runs = [run | time for run, time in zip(own["runs"], times["runs"], strict=True)]
        results = with_published(own | {"runs": timed_runs})
    write_json(out / "results.json", own | {"improvements": improvements(results)})
    write_json(out / "times.json", times)
    files.write_text(out / "results.csv", tables.to_csv(own))
    files.write_text(out / "leaderboard.md", tables.to_markdown(results))
    if gaps := figures.draw_gaps(results):
        save_figure(gaps, out / "gaps.png")
    else:  # A figure left by an earlier command would not match these results.
        (out / "gaps.png").unlink(missing_ok=True)
    episodes = {
        (job.task, shown_name(own, str(job.agent))): outcomes[job.key]["episode"]
        for job in jobs
        if "episode" in outcomes[job.key]
    }
    files.write_text(out / "report.html", report.render_report(results, episodes, progress))
    return results
