"""The optimum of a task, computed once."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import numpy as np

from apic_baselines._budgets import checked_effort
from apic_baselines._optimum import cache
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.landscapes import held_out_tasks, mean_optimum
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.methods.starts import TOO_FEW, TOO_WIDE, attained
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.result import Optimum, Solution
from apic_baselines._optimum.time_step import time_step_warning
from apic_gym import Task, load_task
from apic_gym._interface import count_pinned
from apic_gym._interface.support import Progress, TaskSource, checks, plainly


def optimal_cost(
    task: TaskSource, seed: int = 0, *, progress: bool | None = None, effort: float = 1.0
) -> Optimum:
    """The least expected cost of any policy, by a method that suits the task.

    It is a lower bound, which the best policy reaches to within O(dt) if `max_control` does not
    clip it. Results for presets and task files are cached. Check `reliable` before you quote one.
    It warns if dt is too long for the landscape. With a new landscape in each episode, it is the
    mean over those that `evaluate` plays.

    Args:
        task: a task, a preset or a task file.
        seed: of the methods that sample or search.
        progress: whether to show it. By default, only on a terminal.
        effort: 1 or more. The methods may take this many times as long, to narrow their errors.
    """
    task = load_task(task)
    if count_pinned(task):
        return mean_optimum(each_optimum(held_out_tasks(task), seed, progress, effort))
    found = solution(task, checks.count("seed", seed, 0), progress, effort)
    reliable = bool(found.is_reliable(task))
    return Optimum(
        value=found.value,
        stderr=found.stderr,
        reliable=reliable,
        method=found.method,
        reason="" if reliable else _greatest_doubt(task, found),
        doubt=found.doubt,
        warning=found.warning,
        attained=found.attained,
        attained_stderr=found.attained_stderr,
    )


def each_optimum(
    tasks: Sequence[Task], seed: int = 0, progress: bool | None = None, effort: float = 1.0
) -> list[Optimum]:
    """The optima of several landscapes, under one progress bar."""
    effort = checked_effort(effort)
    with Progress("the optima", progress, len(tasks), "landscape") as bar:
        return [optimal_cost(task, seed, progress=False, effort=effort) for task in bar.each(tasks)]


def solution(
    task: Task, seed: int = 0, progress: bool | None = None, effort: float = 1.0
) -> Solution:
    """The optimum with its guide. Warns at every call if dt is too long."""
    found = _remembered(task, seed, checked_effort(effort), progress)
    if found.warning:
        warnings.warn(found.warning, RuntimeWarning, stacklevel=3)
    return found


def _greatest_doubt(task: Task, found: Solution) -> str:
    doubts = found.doubts | {TOO_WIDE if callable(task.start) else TOO_FEW: 3 * found.stderr}
    cause = max(doubts, key=lambda text: np.nan_to_num(doubts[text], nan=np.inf))
    error = plainly(found.error, 2)
    return f"it may be off by {error}, since {cause}" if found.error < np.inf else cause


def _remembered(task: Task, seed: int, effort: float, progress: bool | None) -> Solution:
    """From this process's memory, from the cache, or computed."""
    name = cache.key(task, seed, effort)
    if name is None:
        memory = _memory(task, seed, effort)
        memory[:] = memory or [_computed(task, seed, effort, progress)]
        return memory[0]
    found = cache.load(name)
    if found is None:
        found = _computed(task, seed, effort, progress)
        cache.store(name, found)
    return found


@functools.lru_cache(maxsize=4)
def _memory(task: Task, seed: int, effort: float) -> list[Solution]:
    """A place for the solution of a task with plain functions, which no file could name."""
    return []


@one_blas_thread()
def _computed(task: Task, seed: int, effort: float, progress: bool | None) -> Solution:
    with Progress("the optimum", progress) as bar:
        model, rng = Model(task), np.random.default_rng(seed)
        problem = Problem(model, rng, bar.note, effort)
        found = solve(problem)
        problem.report("checking the time step")
        warning = time_step_warning(model, found.guide, rng)
        problem.report("measuring the best policy")
        cost, stderr = attained(problem, found)
        return dataclasses.replace(found, warning=warning, attained=cost, attained_stderr=stderr)
