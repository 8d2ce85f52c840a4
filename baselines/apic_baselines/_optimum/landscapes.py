"""The optimum of a task that draws a random landscape for each episode.

A landscape is given by the positions of pinned particles, which only mark the centres of wells.
Each landscape has its own optimum, and scores refer to the mean over a fixed list of landscapes.
"""

import collections
from collections.abc import Sequence

import numpy as np

from apic_baselines._optimum.diagnostics import Diagnostics, of_subproblems
from apic_baselines._optimum.result import Optimum
from apic_gym import Task, fixed_landscape
from apic_gym._interface import TaskInfo

SCORED = 32  # The number of landscapes scored. Changing it would change every published score.


def scored_landscapes(task: Task, seen: bool = False) -> np.ndarray:
    """Return the L arrangements of wells (landscapes) on which policies are scored, (L, N, d).

    Each is given as the positions of all N particles, but only the pinned ones, which mark the
    wells, are meaningful. By default the landscapes are held out from all training. With `seen`,
    they are the first of the training landscapes, and a task without `landscapes` raises
    ValueError.
    """
    if not seen:
        return TaskInfo(task).landscapes(SCORED, held_out=True)
    if task.landscapes is None:
        raise ValueError("seen=True needs the task that was trained on, with its `landscapes`")
    return TaskInfo(task).landscapes(SCORED, held_out=False)[: task.landscapes]


def held_out_tasks(task: Task) -> list[Task]:
    """Return a task with a fixed landscape for each of the held-out landscapes."""
    return [fixed_landscape(task, x) for x in scored_landscapes(task)]


def one_landscape(task: Task, seed: int = 0) -> Task:
    """Return `task` with the wells fixed as in the first episode of an evaluation with `seed`.

    A task that does not draw a random arrangement of wells is returned unchanged.
    """
    if not TaskInfo(task).n_pinned:
        return task
    return fixed_landscape(task, scored_landscapes(task)[seed % SCORED])


def mean_optimum(optima: Sequence[Optimum]) -> Optimum:
    """Average the optima of equally likely arrangements of wells (landscapes).

    The mean is reliable if all the optima are. Only the first warning, and the first reason for
    unreliability, are kept.
    """

    def mean(name: str) -> float:
        return float(np.mean([getattr(each, name) for each in optima]))

    def error(name: str) -> float:
        return float(np.linalg.norm([getattr(each, name) for each in optima]) / len(optima))

    reasons = [each.reason for each in optima if not each.reliable]
    is_exact = all(each.exact is not None for each in optima)
    return Optimum(
        value=mean("value"),
        stderr=error("stderr"),
        reliable=not reasons,
        method=f"mean over {len(optima)} landscapes",
        reason=f"on {len(reasons)} of them. On the first, {reasons[0]}" if reasons else "",
        doubt=mean("doubt"),
        warning=next((each.warning for each in optima if each.warning), ""),
        attained=mean("attained"),
        attained_stderr=error("attained_stderr"),
        diagnostics=_mean_diagnostics([each.diagnostics for each in optima]),
        exact=mean("exact") if is_exact else None,
        exact_error=mean("exact_error") if is_exact else 0.0,
        is_bracket=not is_exact and any(each.is_bracket for each in optima),
    )


def _mean_diagnostics(subproblems: list[Diagnostics]) -> Diagnostics:
    """Collect the diagnostics of several optima, and average each kind of systematic error."""
    if not all(subproblems):  # The precomputed optima have no diagnostics.
        return Diagnostics()
    doubts = collections.defaultdict[str, float](float)
    for each in subproblems:
        for kind, size in each["doubts"].items():
            doubts[kind] += size / len(subproblems)
    return of_subproblems(subproblems) | Diagnostics(doubts=dict(doubts))
