"""The optimum of a task, computed once."""

import dataclasses
import functools
import warnings

import numpy as np
from tqdm import tqdm

from apic_baselines._optimum import cache
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.methods.starts import TOO_WIDE
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.result import Optimum, Solution
from apic_baselines._optimum.time_step import time_step_warning
from apic_gym import Task, load_task
from apic_gym._interface.support import TaskSource, checks


def optimal_cost(task: TaskSource, seed: int = 0, *, progress: bool | None = None) -> Optimum:
    """The least expected cost of any policy, by a method that suits the task.

    It is a lower bound, which the best policy reaches to within O(dt) if `max_control` does not
    clip it. Results for presets and task files are cached. Check `reliable` before you quote one.
    It warns if dt is too long for the landscape.

    Args:
        task: a task, a preset or a task file.
        seed: of the methods that sample or search.
        progress: whether to show it. By default, only on a terminal.
    """
    task = load_task(task)
    found = solution(task, checks.count("seed", seed, 0), progress)
    reliable = bool(found.is_reliable(task))
    reason = "" if reliable else _greatest_doubt(found)
    return Optimum(
        found.value, found.stderr, reliable, found.method, reason, found.doubt, found.warning
    )


def solution(task: Task, seed: int = 0, progress: bool | None = None) -> Solution:
    """The optimum with its guide. Warns at every call if dt is too long."""
    found = _remembered(task, seed, progress)
    if found.warning:
        warnings.warn(found.warning, RuntimeWarning, stacklevel=3)
    return found


def _greatest_doubt(found: Solution) -> str:
    doubts = found.doubts | {TOO_WIDE: 3 * found.stderr}
    cause = max(doubts, key=lambda text: np.nan_to_num(doubts[text], nan=np.inf))
    return f"it may be off by {found.error:.2g}, since {cause}" if found.error < np.inf else cause


def _remembered(task: Task, seed: int, progress: bool | None) -> Solution:
    """From this process's memory, from the cache, or computed."""
    name = cache.key(task, seed)
    if name is None:
        memory = _memory(task, seed)
        memory[:] = memory or [_computed(task, seed, progress)]
        return memory[0]
    found = cache.load(name)
    if found is None:
        found = _computed(task, seed, progress)
        cache.store(name, found)
    return found


@functools.lru_cache(maxsize=4)
def _memory(task: Task, seed: int) -> list[Solution]:
    """A place for the solution of a task with plain functions, which no file could name."""
    return []


@one_blas_thread()
def _computed(task: Task, seed: int, progress: bool | None) -> Solution:
    hidden = None if progress is None else not progress
    with tqdm(bar_format="the optimum [{elapsed}]: {desc}", disable=hidden, leave=False) as bar:
        model, rng = Model(task), np.random.default_rng(seed)
        found = solve(Problem(model, rng, bar.set_description_str))
        bar.set_description_str("checking the time step")
        return dataclasses.replace(found, warning=time_step_warning(model, found.guide, rng))
