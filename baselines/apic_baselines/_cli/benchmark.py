"""`apic benchmark`: score agents on several tasks and seeds."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from apic_baselines._agents.registry import ALGORITHMS, LEARNERS
from apic_baselines._apps.benchmark.suites import SUITES
from apic_baselines._cli.options import at_least
from apic_baselines._controllers.catalogue import POLICIES

if TYPE_CHECKING:
    from apic_baselines._apps.benchmark.plan import Job

AGENTS = (*POLICIES, *ALGORITHMS)
_OTHER_LEARNERS = [name for name in LEARNERS if name not in AGENTS]
TASKS = ("default", "double-well", "hills-valleys", "cluster-3d")


class _Default(int):
    """The default value of an integer option, marked so that a suite can override it."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.epilog = "Each finished job is saved at once, and the same command resumes."
    parser.add_argument(
        "--suite",
        choices=SUITES,
        help="a fixed set of tasks, steps and episodes, with default agents and seeds",
    )
    parser.add_argument(
        "--agents",
        nargs="+",
        action="extend",
        metavar="AGENT",
        help=f"any of {', '.join(AGENTS)} (by default, all of these), "
        f"{', '.join(_OTHER_LEARNERS)}, "
        "saved agents, or module:factory. A Stable-Baselines3 file can run code when loaded: "
        "give only files that you trust",
    )
    parser.add_argument(
        "--tasks",
        nargs="+",
        action="extend",
        metavar="TASK",
        help=f"presets or TOML files ({', '.join(TASKS)})",
    )
    parser.add_argument(
        "--seeds", type=at_least(1), default=_Default(3), help="how many seeds (%(default)s)"
    )
    parser.add_argument(
        "--steps",
        type=at_least(1),
        help="simulator steps of training (by default, each algorithm's own budget)",
    )
    parser.add_argument(
        "--episodes",
        type=at_least(2),
        default=_Default(32),
        help="evaluation episodes for each run (%(default)s)",
    )
    parser.add_argument(
        "--action-repeat",
        type=at_least(1),
        metavar="STEPS",
        help="hold each action of saved agents and factories for this many steps (by default, "
        "each agent's own)",
    )
    executor = parser.add_mutually_exclusive_group()
    executor.add_argument(
        "--workers", type=at_least(1), help="local processes (one per core, up to 4)"
    )
    executor.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    parser.add_argument(
        "--out", type=Path, default="runs/benchmark", help="the benchmark's folder (%(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the unfinished jobs, write the results and print the leaderboard.

    Returns the exit status, which is 1 if any job failed.
    """
    from apic_baselines._apps.benchmark import tables
    from apic_baselines._apps.benchmark.run import run_jobs, write_results
    from apic_baselines._apps.compare.table import format_columns
    from apic_gym._interface import Progress, cleanup

    with Progress("planning", often_brief=True):
        jobs = _plan_jobs(arguments)
        out = arguments.out
    workers = arguments.workers or min(_available_cores(), 4)
    how_to_resume = f"The finished jobs are in {out}: the same command resumes."
    with cleanup.on_interrupt(lambda: print(how_to_resume, file=sys.stderr)):
        outcomes = run_jobs(jobs, out, workers, arguments.scheduler, progress=True)
        results = write_results(jobs, outcomes, out, progress=True, suite=arguments.suite)
    print(format_columns(tables.leaderboard(results)), "", *tables.notes(results), sep="\n")
    print(f"\nWrote report.html, leaderboard.md, results.csv and results.json in {out}")
    if results["failures"]:
        print("apic: error: some jobs failed: the same command retries them", file=sys.stderr)
    return int(bool(results["failures"]))


def _plan_jobs(arguments: argparse.Namespace) -> "list[Job]":
    """Return the jobs that the options ask for, using a suite's settings if one is given.

    A suite fixes the tasks, steps and episodes, so giving any of those too raises ValueError.
    Its agents and seeds are only defaults.
    """
    from apic_baselines._apps.benchmark.plan import plan_jobs

    repeat = arguments.action_repeat
    if arguments.suite is None:
        agents, tasks = arguments.agents or AGENTS, arguments.tasks or TASKS
        seeds, episodes = int(arguments.seeds), int(arguments.episodes)
        return plan_jobs(agents, tasks, seeds, arguments.steps, episodes, action_repeat=repeat)
    # The options that the user typed. A numeric default is an instance of `_Default`.
    given = {k: v for k, v in vars(arguments).items() if v and not isinstance(v, _Default)}
    for name in "tasks", "steps", "episodes":
        if name in given:
            raise ValueError(f"a suite fixes its {name}: leave out --{name}, or --suite")
    suite = SUITES[arguments.suite]
    agents = given.get("agents", suite.agents)
    seeds = given.get("seeds", suite.seeds)
    return plan_jobs(
        agents,
        [*suite.tasks],
        seeds,
        suite.steps,
        suite.episodes,
        is_suite=True,
        action_repeat=repeat,
    )


def _available_cores() -> int:
    """Return how many cores this process may use. Under Slurm, the machine may have more."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
