"""Compute the reference optima that ship with the package, and record how they were made.

Usage: .venv/bin/python scripts/reference_optima.py [--anew] [PRESET ...]

A matched task is solved from several seeds. Another is solved exactly or bracketed, once. So is
a task without feedback. Each run is saved as soon as it ends. Runs that the file already holds are
kept, so an interrupted command resumes, and a new preset needs only its own runs.
"""

import argparse
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines import Optimum, optimal_cost
from apic_baselines._agents.formats import library_versions, processor_name, write_json
from apic_baselines._caches.compiled import keep_compiled_code
from apic_baselines._optimum import references, unmatched
from apic_baselines._optimum.api import exact_optimum, with_exact
from apic_baselines._optimum.exact.choice import ExactOptimum
from apic_baselines._optimum.fingerprint import source_digest, task_digest
from apic_baselines._optimum.landscapes import held_out_tasks
from apic_baselines._optimum.result import one_percent
from apic_gym import PRESETS, Task, load_task
from apic_gym._interface import TaskInfo

SEEDS = 1, 2, 3  # Not 0, so that a test of `optimal_cost` at its default seed is independent.

Record = dict[str, Any]


def named_tasks(preset: str) -> Iterator[tuple[str, Task]]:
    """Yield (name, task) for the preset or, if its landscape is random, each held-out landscape."""
    task = load_task(preset)
    if not TaskInfo(task).n_pinned:
        yield preset, task
        return
    for index, landscape in enumerate(held_out_tasks(task)):
        yield f"{preset}/{index}", landscape


def has_path_integral(task: Task) -> bool:
    """Return whether the task's lower bound is the path integral F."""
    return TaskInfo(task).is_matched and task.feedback


def stored(optimum: Optimum) -> Record:
    """Return the fields that the file keeps, which are all but the diagnostics."""
    return {name: value for name, value in vars(optimum).items() if name != "diagnostics"}


def solve_exactly(task: Task) -> Record:
    """Find the exact optimum, which needs only one run, and return it with its provenance."""
    exact = exact_optimum(task) if task.feedback else ExactOptimum(None, account="see its run")
    return vars(exact) | {"made_with": provenance(1.0)}


def reference_optimum(task: Task, entry: Record) -> Record:
    """Return the optimum that an entry's runs and its exact solution give."""
    exact = ExactOptimum(**{key: x for key, x in entry["exact"].items() if key != "made_with"})
    if has_path_integral(task):
        return stored(with_exact(combined(task, entry["runs"]), exact))
    if exact.value is None:
        found = {
            key: x for key, x in entry["runs"][0].items() if key not in ("seed", "cpu_seconds")
        }
    else:
        found = stored(unmatched.from_exact(exact))
    return found | {"method": f"reference value, from {found['method']}"}


def seeds_for(task: Task, entry: Record) -> Sequence[int]:
    """Return the seeds of an entry's runs.

    A bracket's ends are measured, so one run is enough. It is the run behind the policy `optimal`.
    """
    if has_path_integral(task):
        return SEEDS
    return (0,) if entry["exact"]["value"] is None else ()


def effort_for(task: Task) -> float:
    """Return the effort of a task's runs. A bracket has that of the policy `optimal`."""
    return references.EFFORT if has_path_integral(task) else 1.0


def solve_once(task: Task, seed: int) -> Record:
    """Run the solver once, and return its result with the seed and the CPU time."""
    begin = time.process_time()
    found = optimal_cost(task, seed, effort=effort_for(task), exact=False)
    return {"seed": seed, "cpu_seconds": round(time.process_time() - begin), **stored(found)}


def combined(task: Task, runs: Sequence[Record]) -> Optimum:
    """Average independent runs into one `Optimum`. Every run counts, even an unreliable one."""

    def mean_and_error(name: str, error_name: str) -> tuple[float, float]:
        """Return the runs' mean and its standard error.

        The error comes from the runs' own estimates or from their spread, whichever is larger.
        """
        values, errors = (np.array([run[key] for run in runs]) for key in (name, error_name))
        spread = values.std(ddof=1) if np.ptp(values) else 0.0
        error = max(np.sqrt(np.mean(errors**2)), spread) / np.sqrt(len(runs))
        return float(values.mean()), float(error)

    value, stderr = mean_and_error("value", "stderr")
    attained, attained_stderr = mean_and_error("attained", "attained_stderr")
    doubt = float(np.mean([run["doubt"] for run in runs]))
    reliable = 3 * stderr + doubt <= one_percent(task, value)
    return Optimum(
        value=value,
        stderr=stderr,
        reliable=reliable,
        method=f"reference value, from {' or '.join(sorted({run['method'] for run in runs}))}",
        reason="" if reliable else "its runs are uncertain, or disagree, by more than 1%",
        doubt=doubt,
        warning=next((run["warning"] for run in runs if run["warning"]), ""),
        attained=attained,
        attained_stderr=attained_stderr,
    )


def provenance(effort: float) -> Record:
    """Return the effort, source digest, processor and library versions that the runs use."""
    return {
        "effort": effort,
        "code": source_digest(),
        "processor": processor_name(),
        "versions": library_versions(),
    }


def main() -> None:
    """Bring the file up to date."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", metavar="PRESET", help="all, if none is named")
    parser.add_argument("--anew", action="store_true", help="discard these presets' stored runs")
    parser.add_argument("--file", type=Path, default=references.PATH)
    arguments = parser.parse_args()
    keep_compiled_code()
    file = arguments.file
    entries = json.loads(file.read_text("utf-8"))["optima"] if file.exists() else {}

    def save(task: Task, entry: Record) -> None:
        entry["optimum"] = reference_optimum(task, entry)
        write_json(file, {"format_version": references.FORMAT_VERSION, "optima": entries})

    for name, task in (each for p in arguments.presets or PRESETS for each in named_tasks(p)):
        digest = task_digest(task)
        if arguments.anew or digest not in entries:
            entries[digest] = {"name": name, "made_with": provenance(effort_for(task)), "runs": []}
        entry = entries[digest]
        entry["exact"] = entry.get("exact") or solve_exactly(task)
        for seed in seeds_for(task, entry)[len(entry["runs"]) :]:
            entry["runs"].append(solve_once(task, seed))
            save(task, entry)
        save(task, entry)
        print(f"{name}: {Optimum(**entry['optimum'])}", flush=True)


if __name__ == "__main__":
    main()
