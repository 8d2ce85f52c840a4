"""`apic benchmark`: score agents on several tasks and seeds."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apic_baselines._agents.registry import ALGORITHMS, LEARNERS
from apic_baselines._apps.benchmark.suites import BUDGETS, SUITES
from apic_baselines._cli.options import add_agent_options, at_least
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
        "--budget",
        choices=BUDGETS,
        help="a suite's training budget: small is 2^19 steps (the default), and large is 2^24",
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
    add_agent_options(parser)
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
    out, budget = arguments.out, arguments.budget or "small"
    workers = arguments.workers or min(_available_cores(), 4)
    how_to_resume = f"The finished jobs are in {out}: the same command resumes."
    with cleanup.on_interrupt(lambda: print(how_to_resume, file=sys.stderr)):
        outcomes = run_jobs(jobs, out, workers, arguments.scheduler, progress=True)
        results = write_results(
            jobs, outcomes, out, progress=True, suite=arguments.suite, budget=budget
        )
    print(format_columns(tables.leaderboard(results)), "", *tables.notes(results), sep="\n")
    print(f"\nWrote report.html, leaderboard.md, results.csv and results.json in {out}")
    if results["failures"]:
        print("apic: error: some jobs failed: the same command retries them", file=sys.stderr)
    return int(bool(results["failures"]))


def _plan_jobs(arguments: argparse.Namespace) -> "list[Job]":
    """Return the jobs that the options ask for, using a suite's settings if one is given.

    A suite's agents and seeds are only defaults. Changing what it fixes raises ValueError.
    """
    from apic_baselines._apps.benchmark.plan import plan_jobs

    options = {"action_repeat": arguments.action_repeat, "wrappers": arguments.wrapper}
    if arguments.suite is None:
        if arguments.budget:
            raise ValueError("--budget is for a suite: give --suite v2, or --steps in its place")
        agents, tasks = arguments.agents or AGENTS, arguments.tasks or TASKS
        seeds, episodes = int(arguments.seeds), int(arguments.episodes)
        return plan_jobs(agents, tasks, seeds, arguments.steps, episodes, **options)
    # The options that the user typed. A numeric default is an instance of `_Default`.
    given = {k: v for k, v in vars(arguments).items() if v and not isinstance(v, _Default)}
    _check_suite_options(arguments.suite, given)
    suite = SUITES[arguments.suite]
    return plan_jobs(
        given.get("agents", suite.agents),
        given.get("tasks", [*suite.tasks]),
        given.get("seeds", suite.seeds),
        suite.budgets[given.get("budget", "small")],
        given.get("episodes", suite.episodes),
        is_suite=True,
        fewer_episodes=suite.fewer_episodes,
        **options,
    )


def _check_suite_options(name: str, given: dict[str, Any]) -> None:
    """Raise ValueError if an option that the user has `given` conflicts with the suite."""
    suite = SUITES[name]
    for fixed in ("steps",) if suite.published else ("tasks", "steps", "episodes"):
        if fixed in given:
            remedy = "give --budget in place of" if suite.published else "leave out"
            raise ValueError(f"a suite fixes its {fixed}: {remedy} --{fixed}, or leave out --suite")
    if given.get("budget", "small") not in suite.budgets:
        raise ValueError(f"suite {name} has only the small budget: leave out --budget")
    if foreign := [task for task in given.get("tasks", ()) if task not in suite.tasks]:
        raise ValueError(f"suite {name} has no task {foreign[0]}: it has {', '.join(suite.tasks)}")


def _available_cores() -> int:
    """Return how many cores this process may use. Under Slurm, the machine may have more."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
