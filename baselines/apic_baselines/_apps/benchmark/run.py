"""Running a benchmark: what has finished is kept, and only the rest is run."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apic_baselines._agents.formats import write_json
from apic_baselines._apps.benchmark import executors, figures, report, tables
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.process import Outcome
from apic_baselines._apps.benchmark.store import Store, keep_earlier
from apic_baselines._apps.benchmark.summary import summarise
from apic_baselines._apps.plots import save_figure
from apic_gym._interface.support import Progress, write_text


def run_jobs(
    jobs: Sequence[Job],
    out: Path,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Outcome]:
    """Return each job's outcome by its key. A failure is not kept, so the next run retries it."""
    store, distinct = Store(out), {job.key: job for job in jobs}
    keep_earlier(out, jobs[0].code)
    outcomes = {key: found for key, job in distinct.items() if (found := store.load(job))}
    left = [job for key, job in distinct.items() if key not in outcomes]
    if not left:
        return outcomes
    if scheduler is None:
        arriving = executors.run_locally(left, workers)
    else:
        arriving = executors.run_on_cluster(left, scheduler)
    bar = Progress("benchmark", progress, len(distinct), "job", done=len(outcomes), keep=True)
    with bar, contextlib.closing(arriving):
        for job, outcome in arriving:
            if "error" in outcome:
                warnings.warn(f"{job} failed: {outcome['error']}", stacklevel=2)
            elif "declined" not in outcome:
                store.save(job, outcome)
            outcomes[job.key] = store.load(job) or outcome  # Just as a resumed run would see it.
            bar.note(f"finished {job}")
            bar.update()
    return outcomes


def write_results(
    jobs: Sequence[Job],
    outcomes: dict[str, Outcome],
    out: Path,
    progress: bool = False,
    suite: str | None = None,
) -> dict[str, Any]:
    """Write the JSON, the CSV, the table, the gaps and the report. Returns the first's data."""
    with Progress("summarising", progress, often_brief=True):
        results = summarise(jobs, outcomes, suite)
    write_json(out / "results.json", results)
    write_text(out / "results.csv", tables.comma_separated(results))
    write_text(out / "leaderboard.md", tables.markdown(results))
    if gaps := figures.gaps(results):
        save_figure(gaps, out / "gaps.png")
    else:  # That of an earlier command would mislead.
        (out / "gaps.png").unlink(missing_ok=True)
    episodes = {
        (job.task, str(job.agent)): outcomes[job.key]["episode"]
        for job in jobs
        if "episode" in outcomes[job.key]
    }
    write_text(out / "report.html", report.page(results, episodes, progress))
    return results
