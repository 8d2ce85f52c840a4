"""Choosing among the methods: the exact ones first, and each only until one is good enough."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from apic_baselines._optimum.methods import blocks, closed_form, grid, noiseless
from apic_baselines._optimum.methods.problem import GOOD_ENOUGH, Need, Problem
from apic_baselines._optimum.methods.sampling import method as sampling
from apic_baselines._optimum.result import Solution, one_percent
from apic_gym import DivergenceError

_DISAGREE = "two methods disagree: smooth the landscape, or raise the diffusion"


class Method(NamedTuple):
    """What a method needs, and the method. It may still return None, once it has looked closer."""

    needs: Sequence[Need]
    solve: Callable[[Problem], Solution | None]


def solve(problem: Problem) -> Solution:
    """The best answer that the methods give."""
    task, found = problem.model.task, list[Solution]()
    problem.report("looking for structure")
    for method in METHODS:
        try:
            new = all(need.holds(problem) for need in method.needs) and method.solve(problem)
        except DivergenceError:
            if not found:
                raise
            break  # A method that needs gradients can fail where the grid has not.
        if new:
            found.append(new)
            if new.doubt <= GOOD_ENOUGH * one_percent(task, new.value):
                break
    if not found:
        last = sampling if task.diffusion else noiseless
        unmet = (need.text for need in last.NEEDS if not need.holds(problem))
        raise ValueError(f"no method gives this task's optimum: they need {' and '.join(unmet)}")
    best = min(reversed(found), key=lambda solution: solution.error)
    # A method that was passed over may well misjudge its own error, so it gets three times that.
    clash = max(abs(other.value - best.value) - 3 * other.error - best.error for other in found)
    return dataclasses.replace(best, doubts=best.doubts | {_DISAGREE: clash}) if clash > 0 else best


METHODS = (
    Method(closed_form.NEEDS, closed_form.in_closed_form),
    Method(blocks.NEEDS, lambda problem: blocks.by_blocks(problem, solve)),
    Method(grid.NEEDS, grid.on_grid),
    Method(sampling.NEEDS, sampling.by_sampling),
    Method(noiseless.NEEDS, noiseless.by_search),
)
