"""`apic benchmark`."""

import argparse
import os
import sys
from pathlib import Path

from apic_baselines._agents.settings import ALGORITHMS
from apic_baselines._cli.options import at_least
from apic_baselines._controllers.catalogue import POLICIES

AGENTS = (*POLICIES, *ALGORITHMS)
TASKS = ("default", "double-well", "hills-valleys", "cluster-3d")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.epilog = "Each finished job is saved at once, and the same command resumes."
    parser.add_argument(
        "--agents",
        nargs="+",
        action="extend",
        metavar="AGENT",
        help=f"any of {', '.join(AGENTS)} (all of them), saved agents, or module:factory. "
        "A Stable-Baselines3 file can run code when loaded: give only files that you trust",
    )
    parser.add_argument(
        "--tasks",
        nargs="+",
        action="extend",
        metavar="TASK",
        help=f"presets or TOML files ({', '.join(TASKS)})",
    )
    parser.add_argument("--seeds", type=at_least(1), default=3, help="how many seeds (%(default)s)")
    parser.add_argument(
        "--steps", type=at_least(1), help="steps of training (each algorithm's own)"
    )
    parser.add_argument(
        "--episodes", type=at_least(2), default=32, help="episodes that score a job (%(default)s)"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=at_least(1), help="local processes (one a core, up to 4)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    parser.add_argument(
        "--out", type=Path, default="runs/benchmark", help="the benchmark's folder (%(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Run what is left, write the results, and print the leaderboard. Fails if any job failed."""
    from apic_baselines._apps.benchmark import tables
    from apic_baselines._apps.benchmark.plan import plan
    from apic_baselines._apps.benchmark.run import run_jobs, write_results
    from apic_baselines._apps.compare.table import aligned

    agents, tasks, out = arguments.agents or AGENTS, arguments.tasks or TASKS, arguments.out
    jobs = plan(agents, tasks, arguments.seeds, arguments.steps, arguments.episodes)
    workers = arguments.workers or min(_cores(), 4)
    try:
        outcomes = run_jobs(jobs, out, workers, arguments.scheduler, progress=True)
    except KeyboardInterrupt:
        print(f"The finished jobs are in {out}: the same command resumes.", file=sys.stderr)
        raise
    results = write_results(jobs, outcomes, out, progress=True)
    print(aligned(tables.leaderboard(results)), "", *tables.notes(results), sep="\n")
    print(f"\nWrote report.html, leaderboard.md, results.csv and results.json in {out}")
    if results["failures"]:
        print("apic: error: some jobs failed: the same command retries them", file=sys.stderr)
    return int(bool(results["failures"]))


def _cores() -> int:
    """How many cores this process may use, which under Slurm is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
