"""The optimum of a task, computed once."""

import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from apic_baselines._budgets import checked_effort
from apic_baselines._optimum import cache
from apic_baselines._optimum.audit import audited
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.landscapes import held_out_tasks, mean_optimum
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.methods.starts import TOO_FEW, TOO_WIDE
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.references import EFFORT, shipped_optimum
from apic_baselines._optimum.remarks import remark_on_clipping
from apic_baselines._optimum.result import Optimum, Solution
from apic_gym import Task, load_task
from apic_gym._interface import count_pinned
from apic_gym._interface.support import Progress, TaskSource, checks, plainly


def optimal_cost(
    task: TaskSource, seed: int = 0, *, progress: bool | None = None, effort: float = 1.0
) -> Optimum:
    """The least expected cost of any policy, by a method that suits the task.

    It is a lower bound, which the best policy reaches to within O(dt) if `max_control` does not
    clip it. Results for presets and task files are cached. Check `reliable` before you quote one.
    It warns if the task may not ask what you meant, as when dt is too long for the landscape. With
    a new landscape in each episode, it is the mean over those that `evaluate` plays.

    Args:
        task: a task, a preset or a task file.
        seed: of the methods that sample or search.
        progress: whether to show it. By default, only on a terminal.
        effort: 1 or more. The methods may take this many times as long, to narrow their errors.
    """
    task = load_task(task)
    if count_pinned(task):
        solved = functools.partial(optimal_cost, seed=seed, progress=False, effort=effort)
        return mean_optimum(_for_each(held_out_tasks(task), solved, progress))
    found = solution(task, checks.count("seed", seed, 0), progress, effort)
    remarks = [*filter(None, [*found.remarks, remark_on_clipping(task, found.control_sizes)])]
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    reliable = bool(found.is_reliable(task))
    return Optimum(
        value=found.value,
        stderr=found.stderr,
        reliable=reliable,
        method=found.method,
        reason="" if reliable else _greatest_doubt(task, found),
        doubt=found.doubt,
        warning="\n".join(filter(None, [*remarks, found.warning])),
        attained=found.attained,
        attained_stderr=found.attained_stderr,
    )


def scoring_optimum(task: Task, progress: bool | None = None, effort: float = 1.0) -> Optimum:
    """The optimum that scores refer to: the shipped reference, or else `optimal_cost`.

    With more effort than went into the references, it is always computed.
    """
    if count_pinned(task):
        return mean_optimum(scoring_optima(held_out_tasks(task), progress, effort))
    shipped = shipped_optimum(task) if checked_effort(effort) <= EFFORT else None
    return shipped or optimal_cost(task, progress=progress, effort=effort)


def scoring_optima(
    landscapes: Sequence[Task], progress: bool | None = None, effort: float = 1.0
) -> list[Optimum]:
    """The `scoring_optimum` of each of several landscapes."""
    return _for_each(landscapes, lambda each: scoring_optimum(each, False, effort), progress)


def _for_each(
    landscapes: Sequence[Task], optimum_of: Callable[[Task], Optimum], progress: bool | None
) -> list[Optimum]:
    with Progress("the optima", progress, len(landscapes), "landscape") as bar:
        return [optimum_of(task) for task in bar.each(landscapes)]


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
        return audited(problem, solve(problem))
