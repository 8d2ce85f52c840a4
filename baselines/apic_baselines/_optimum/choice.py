"""Choosing a method: try them from the most exact to the most general, until one is good enough."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from apic_baselines._optimum.diagnostics import Diagnostics, MethodRecord
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.methods import closed_form, grid_sampling, route_search
from apic_baselines._optimum.methods.blocks import method as blocks
from apic_baselines._optimum.methods.grid import method as grid
from apic_baselines._optimum.methods.sampling import method as sampling
from apic_baselines._optimum.problem import GOOD_ENOUGH, Need, Problem, check_needs
from apic_baselines._optimum.result import Solution, one_percent
from apic_baselines._optimum.settings import DEFAULTS, Settings
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import DivergenceError

# The methods that a caller can force. "grid-sampling" is not one, since it continues from "grid".
FORCEABLE = "closed-form", "blocks", "grid", "sampling", "route-search", "bracket"


class Method(NamedTuple):
    """A way to compute the optimum.

    Attributes:
        needs: the conditions on the task that can be checked before the method starts.
        solve: computes a solution, or raises `Unsuited` if the task turns out not to suit it.
    """

    needs: Sequence[Need]
    solve: Callable[[Problem], Solution]


def methods(settings: Settings) -> dict[str, Method]:
    """Return the methods by name, in the order in which they are tried."""
    tuned = functools.partial
    solve_block = functools.partial(solve, settings=settings)  # Each block tries all the methods.
    return {
        "closed-form": Method(
            closed_form.NEEDS, tuned(closed_form.solve, settings=settings.closed_form)
        ),
        "blocks": Method(
            blocks.NEEDS, tuned(blocks.solve, solve_block=solve_block, settings=settings.blocks)
        ),
        "grid": Method(grid.NEEDS, tuned(grid.solve, settings=settings.grid)),
        "grid-sampling": Method(
            grid_sampling.NEEDS, tuned(grid_sampling.solve, settings=settings.grid_sampling)
        ),
        "sampling": Method(sampling.NEEDS, tuned(sampling.solve, settings=settings.sampling)),
        "route-search": Method(
            route_search.NEEDS, tuned(route_search.solve, settings=settings.route_search)
        ),
    }


def solve(problem: Problem, method: str | None = None, settings: Settings = DEFAULTS) -> Solution:
    """Try the methods in turn until one is good enough, and return the most precise solution.

    With `method`, only that one is tried. The diagnostics record the outcome of each. Raises
    ValueError if no method applies. A method's DivergenceError is passed on only if no earlier
    method has given a solution.
    """
    problem.report("looking for structure")
    candidates = methods(settings)
    records: dict[str, MethodRecord] = {}
    solutions: dict[str, Solution] = {}
    for name in [method] if method else candidates:
        try:
            check_needs(problem, candidates[name].needs)
            solution = candidates[name].solve(problem)
        except Unsuited as error:
            records[name] = MethodRecord(name=name, outcome="declined", reason=str(error))
            continue
        except DivergenceError as error:
            if not solutions:
                raise
            # A method that needs gradients can fail on a task that the grid has solved.
            records[name] = MethodRecord(name=name, outcome="failed", reason=str(error))
            break
        solutions[name] = solution
        problem.earlier.append(solution)
        records[name] = MethodRecord(
            name=name, outcome="solved", value=float(solution.value), error=float(solution.error)
        )
        if solution.doubt <= GOOD_ENOUGH * one_percent(problem.model.task, solution.value):
            break
    if not solutions:
        raise ValueError(_why_unsolved(problem, method, records))
    # Of two equally precise solutions, the later one wins.
    chosen = min(reversed(solutions), key=lambda name: solutions[name].error)
    records[chosen]["outcome"] = "chosen"
    best = _cross_checked(solutions[chosen], list(solutions.values()))
    diagnostics = Diagnostics(methods=list(records.values())) | best.diagnostics
    return dataclasses.replace(best, diagnostics=diagnostics, covering_guide=None)


def _cross_checked(best: Solution, solutions: Sequence[Solution]) -> Solution:
    """Add a doubt to `best` if another solution differs from it by more than their errors allow."""
    # A less precise method may well underestimate its own error, so it is allowed three times that.
    excess = (
        max(abs(other.value - best.value) - 3 * other.error for other in solutions) - best.error
    )
    return best.with_doubts({Doubt.METHODS_DISAGREE: excess}) if excess > 0 else best


def _why_unsolved(problem: Problem, method: str | None, records: dict[str, MethodRecord]) -> str:
    """Return the error message for a task that the forced `method`, or every method, declined."""
    if method:
        return (
            f"method={method!r} does not apply to this task, because {records[method]['reason']}. "
            "Leave `method` out, and the solver will choose one that does"
        )
    most_general = "sampling" if problem.model.task.diffusion else "route-search"
    return (
        "no method gives this task's optimum. The most general one does not apply, because "
        f"{records[most_general]['reason']}"
    )
