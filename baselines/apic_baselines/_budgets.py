"""Refusing counts that could not fit in memory or on disk, or that would never finish.

The sizes here are lower bounds and the times are optimistic, so work that is only large is allowed.
"""

import shutil
from pathlib import Path
from typing import Any

from apic_gym import Task
from apic_gym._interface.support import checks, limits

# Each of these limits gives its reason in the message that refuses a larger count.
_MOST_STEPS = 500_000_000_000
_MOST_STEPS_PER_DECISION = 5_000_000_000
_MOST_EFFORT = 100_000
_MOST_JOBS = 100_000

_FLOAT = 4  # Bytes, in single precision.
_COPIES = 2  # Results are collected in batches, and then joined into one array.
_TOO_LONG = "even at a million steps a second they would take about a week or more"


def checked_effort(effort: Any) -> float:
    """Return `effort` if the optimum can be given that many times its usual time."""
    if isinstance(effort, int | float) and effort > _MOST_EFFORT:
        raise ValueError(
            f"effort is over the limit of {_MOST_EFFORT:,}: it multiplies a time of up to "
            "minutes, so the optimum would take months. Try an effort of 4 to 100"
        )
    if (effort := checks.number("effort", effort)) < 1:
        raise ValueError(f"effort must be 1 or more, but is {effort:g}")
    return effort


def checked_paths(task: Task, n_paths: Any) -> int:
    """Return `n_paths` if a controller can sample so many paths for each of its decisions."""
    n_paths = checks.count("n_paths", n_paths)
    remedy = "every single decision would take minutes or hours, so use fewer paths"
    limits.check("paths (n_paths)", n_paths, _MOST_STEPS_PER_DECISION // task.n_steps, remedy)
    return n_paths


def check_scored(task: Task, episodes: int) -> None:
    """Refuse too many episodes to score. Each leaves four measures and its last positions."""
    episodes = int(episodes)
    each = _COPIES * _FLOAT * (2 * 4 + _coordinates(task))  # The measures are in double precision.
    checks.memory(episodes, "episodes", each, "use fewer episodes")
    _check_playable(task, episodes)


def check_recorded(task: Task, episodes: int) -> None:
    """Refuse too many episodes to keep in memory, with all of their positions and controls."""
    each = _COPIES * _FLOAT * 2 * _coordinates(task) * task.n_steps
    checks.memory(int(episodes), "episodes", each, "record fewer episodes at a time")


def check_stored(task: Task, episodes: int, folder: Path) -> None:
    """Refuse too many episodes to write to a dataset in `folder`."""
    steps = task.n_steps if task.stop is None else 1
    # A step has an observation, an action, and six costs in double precision. The structure of an
    # episode in an HDF5 file takes several kilobytes more.
    each = 4000 + _FLOAT * steps * (_coordinates(task) + task.action_size + 2 * 6)
    free = shutil.disk_usage(folder).free
    remedy = (
        f"each takes at least {each:,} bytes, and {folder} has {free / 1e9:,.1f} GB free, "
        "so record fewer, or set MINARI_DATASETS_PATH to a larger disk"
    )
    limits.check("episodes", episodes, free // each, remedy)
    _check_playable(task, episodes)


def check_training(task: Task, algorithm: str, steps: int) -> None:
    """Refuse too large a budget. Behaviour cloning also keeps every step that it has seen."""
    limits.check("steps of training", steps, _MOST_STEPS, f"{_TOO_LONG}, so use fewer steps")
    if algorithm == "bc" and task.stop is None:
        each = _COPIES * _FLOAT * (_coordinates(task) + 1 + task.action_size)
        checks.memory(steps, "steps of the expert", each, "give bc fewer steps")


def check_jobs(agents: int, tasks: int, seeds: int) -> None:
    """Refuse a benchmark with too many jobs."""
    remedy = "each takes seconds or more and writes a file, so use fewer seeds, agents or tasks"
    limits.check("jobs (agents × tasks × seeds)", agents * tasks * seeds, _MOST_JOBS, remedy)


def _check_playable(task: Task, episodes: int) -> None:
    limits.check("episodes", episodes, _MOST_STEPS // task.n_steps, f"{_TOO_LONG}, so use fewer")


def _coordinates(task: Task) -> int:
    return task.shape[0] * task.shape[1]
