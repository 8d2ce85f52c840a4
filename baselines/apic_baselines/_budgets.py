"""Checks that reject a job too large to fit in memory or on disk, or to finish in practice.

The memory estimates are lower bounds and the time estimates are optimistic, so a job that is large
but feasible is allowed.
"""

import shutil
from pathlib import Path
from typing import Any

from apic_gym import Task
from apic_gym._interface import checks

# Each of these limits gives its reason in the message that refuses a larger count.
_MOST_STEPS = 500_000_000_000
_MOST_STEPS_PER_DECISION = 5_000_000_000
_MOST_EFFORT = 100_000
_MOST_JOBS = 100_000

_FLOAT_BYTES = 4
_COPIES = 2  # Results are collected in batches, and then joined into one array.
_TOO_LONG = "even at a million steps a second they would take about a week or more"


def checked_effort(effort: Any) -> float:
    """Validate and return `effort`, the factor that multiplies the solver's usual running time."""
    if isinstance(effort, int | float) and effort > _MOST_EFFORT:
        raise ValueError(
            f"effort is over the limit of {_MOST_EFFORT:,}: it multiplies a time of up to "
            "minutes, so the optimum would take months. Try an effort of 4 to 100"
        )
    if (effort := checks.number("effort", effort)) < 1:
        raise ValueError(f"effort must be 1 or more, but is {effort:g}")
    return effort


def checked_paths(task: Task, n_paths: Any) -> int:
    """Validate and return `n_paths`, the number of paths that a controller samples per decision."""
    n_paths = checks.count("n_paths", n_paths)
    remedy = "every single decision would take minutes or hours, so use fewer paths"
    checks.at_most("paths (n_paths)", n_paths, _MOST_STEPS_PER_DECISION // task.n_steps, remedy)
    return n_paths


def check_scoring_budget(task: Task, episodes: int) -> None:
    """Raise ValueError if scoring this many episodes would exhaust memory or take too long."""
    episodes = int(episodes)
    # Scoring keeps four double-precision statistics of each episode, and its final positions.
    bytes_each = _COPIES * _FLOAT_BYTES * (2 * 4 + _count_coordinates(task))
    checks.memory(episodes, "episodes", bytes_each, "use fewer episodes")
    _check_total_steps(task, episodes)


def check_recorded(task: Task, episodes: int) -> None:
    """Raise ValueError if the positions and controls of all episodes cannot fit in memory."""
    bytes_each = _COPIES * _FLOAT_BYTES * 2 * _count_coordinates(task) * task.n_steps
    checks.memory(int(episodes), "episodes", bytes_each, "record fewer episodes at a time")


def check_dataset_budget(task: Task, episodes: int, folder: Path) -> None:
    """Raise ValueError if a dataset would not fit in `folder`, or would take too long to record."""
    steps = task.n_steps if task.stop is None else 1  # A stop may end an episode after one step.
    # A step has an observation, an action, and six costs in double precision. The structure of an
    # episode in an HDF5 file takes several kilobytes more.
    bytes_each = 4000 + _FLOAT_BYTES * steps * (_count_coordinates(task) + task.action_size + 2 * 6)
    free_bytes = shutil.disk_usage(folder).free
    remedy = (
        f"each takes at least {bytes_each:,} bytes, and {folder} has "
        f"{free_bytes / 1e9:,.1f} GB free, so record fewer, or set "
        "MINARI_DATASETS_PATH to a larger disk"
    )
    checks.at_most("episodes", episodes, free_bytes // bytes_each, remedy)
    _check_total_steps(task, episodes)


def check_training(task: Task, algorithm: str, steps: int, stores_steps: bool) -> None:
    """Raise ValueError if training for `steps` steps would take too long or exhaust memory.

    Memory is checked only for a learner that stores every step.
    """
    checks.at_most("steps of training", steps, _MOST_STEPS, f"{_TOO_LONG}, so use fewer steps")
    if stores_steps and task.stop is None:
        bytes_each = _COPIES * _FLOAT_BYTES * (_count_coordinates(task) + 1 + task.action_size)
        checks.memory(steps, "steps of the expert", bytes_each, f"give {algorithm} fewer steps")


def check_jobs(agents: int, tasks: int, seeds: int) -> None:
    """Raise ValueError if a benchmark has too many jobs, at one per agent, task and seed."""
    remedy = "each takes seconds or more and writes a file, so use fewer seeds, agents or tasks"
    checks.at_most("jobs (agents × tasks × seeds)", agents * tasks * seeds, _MOST_JOBS, remedy)


def _check_total_steps(task: Task, episodes: int) -> None:
    checks.at_most("episodes", episodes, _MOST_STEPS // task.n_steps, f"{_TOO_LONG}, so use fewer")


def _count_coordinates(task: Task) -> int:
    return task.shape[0] * task.shape[1]
