"""The solver's entry points, which compute a task's optimum or fetch it from the cache."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._budgets import checked_effort
from apic_baselines._optimum import cache, unmatched
from apic_baselines._optimum.audit import audit_solution
from apic_baselines._optimum.bracket import method as bracketing
from apic_baselines._optimum.bracket.method import Bracket
from apic_baselines._optimum.choice import FORCEABLE, solve
from apic_baselines._optimum.diagnostics import Diagnostics
from apic_baselines._optimum.doubts import EXPLANATIONS, FEW_PATHS, VARIED_STARTS
from apic_baselines._optimum.exact import choice as exact_choice
from apic_baselines._optimum.exact.base import ExactSolution
from apic_baselines._optimum.exact.choice import ExactOptimum
from apic_baselines._optimum.guides.base import Guide
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landscapes import held_out_tasks, mean_optimum
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.open_loop import search
from apic_baselines._optimum.open_loop.protocol import Protocol
from apic_baselines._optimum.policies import Policy
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.references import EFFORT, shipped_optimum
from apic_baselines._optimum.remarks import clipping_warning
from apic_baselines._optimum.result import Optimum, Solution
from apic_gym import Task, load_task
from apic_gym._interface import Progress, TaskInfo, TaskSource, checks, format_number


def optimal_cost(
    task: TaskSource,
    seed: int = 0,
    *,
    progress: bool | None = None,
    effort: float = 1.0,
    method: str | None = None,
    exact: bool = True,
) -> Optimum:
    """Compute the least expected cost of any policy on a task.

    The result's `value` is a lower bound, which the best policy reaches to within O(dt) if
    `max_control` does not clip it. Check `reliable` before you quote it. On small, separable and
    linear-quadratic tasks, the result's `exact` is the cost of the best policy itself.

    That holds for a matched task, which has the actuator `Force` and no `ambient_diffusion`. On
    another task, `exact` is known for up to three coordinates and if it is linear-quadratic.
    Otherwise the result is a bracket from `value` to `attained`, which takes a few minutes.

    With `feedback=False`, `exact` is known if the task is linear-quadratic. Otherwise `attained` is
    the cost of the best protocol found from several starts, and `value` the optimum with feedback.

    Results for presets and task files are cached. The function warns of likely mistakes in the
    task, such as a dt that is too long for the potential. If each episode draws a new landscape (an
    arrangement of wells), the result is the mean over the landscapes that `evaluate` plays.

    Args:
        task: a task, a preset or a task file.
        seed: the seed of the methods that sample or search.
        progress: whether to show progress. By default it is shown only on a terminal.
        effort: 1 or more. The methods may take this many times as long, to narrow their errors.
        method: "closed-form", "blocks", "grid", "sampling" or "route-search" forces that method,
            and raises a ValueError with the reason if it does not apply. By default the methods
            are tried in this order, until one is precise enough. "bracket" forces a bracket.
        exact: whether to look for the exact optimum too, which takes about as long again. It is
            never looked for if `method` forces sampling, a search or a bracket.
    """
    task, seed = load_task(task), checks.count("seed", seed, 0)
    if method is not None and method not in FORCEABLE:
        choices = ", ".join(map(repr, FORCEABLE))
        raise ValueError(f"method must be None or one of {choices}, not {method!r}")
    if not task.feedback:
        return _warned(_without_feedback(task, seed, progress, effort, method))
    if TaskInfo(task).has_random_landscapes:
        solve_one = functools.partial(
            optimal_cost, seed=seed, progress=False, effort=effort, method=method, exact=exact
        )
        return mean_optimum(_for_each(held_out_tasks(task), solve_one, progress))
    if method == "bracket" or not (method or TaskInfo(task).is_matched):
        return _warned(_exact_or_bracket(task, seed, progress, effort, exact and not method))
    found = solution(task, seed, progress, effort, method)
    remarks = [*filter(None, [*found.remarks, clipping_warning(task, found.control_sizes)])]
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    reliable = bool(found.is_reliable(task))
    optimum = Optimum(
        value=found.value,
        stderr=found.stderr,
        reliable=reliable,
        method=found.method,
        reason="" if reliable else _why_unreliable(task, found),
        doubt=found.doubt,
        warning="\n".join(filter(None, [*remarks, found.warning])),
        attained=found.attained,
        attained_stderr=found.attained_stderr,
        diagnostics=copy.deepcopy(found.all_diagnostics()),  # `found` may be cached.
    )
    if not exact or method in ("sampling", "route-search"):
        return optimum
    return with_exact(optimum, exact_optimum(task, seed, progress, effort, method))


def _warned(optimum: Optimum) -> Optimum:
    if optimum.warning:
        warnings.warn(optimum.warning, RuntimeWarning, stacklevel=3)
    return optimum


def _without_feedback(
    task: Task, seed: int, progress: bool | None, effort: float, method: str | None
) -> Optimum:
    """Return the exact open-loop optimum, or else a bracket whose lower end comes from `method`."""
    found = protocol(task, seed, progress, effort)
    if found.is_exact:
        exact = ExactOptimum(found.cost, found.error, "closed form", found.cost, 0.0, found.warning)
        return unmatched.from_exact(exact)
    seeing = task.replace(feedback=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # They concern another policy's paths.
        if method or seed:
            bound = optimal_cost(seeing, seed, progress=progress, effort=effort, method=method)
        else:
            bound = scoring_optimum(seeing, progress, effort)
    return unmatched.from_protocol(task, found, bound)


def _exact_or_bracket(
    task: Task, seed: int, progress: bool | None, effort: float, tries_exact: bool
) -> Optimum:
    """Return the optimum by the methods that need no path integral."""
    exact = exact_optimum(task, seed, progress, effort) if tries_exact else ExactOptimum(None)
    if exact.value is not None:
        return unmatched.from_exact(exact)
    optimum = unmatched.from_bracket(task, bracket(task, seed, progress, effort))
    return with_exact(optimum, exact) if tries_exact else optimum


def with_exact(optimum: Optimum, exact: ExactOptimum) -> Optimum:
    """Add the exact optimum to the lower bound, and raise it to a bound that it just misses."""
    value = exact.value
    errors = exact.error + 3 * optimum.stderr + optimum.doubt
    if value is not None and 0 < optimum.value - value <= min(
        errors, exact.error + 1e-3 * abs(value)
    ):
        value = optimum.value
    return dataclasses.replace(
        optimum,
        exact=value,
        exact_error=exact.error + (value or 0) - (exact.value or 0),
        diagnostics=optimum.diagnostics and optimum.diagnostics | Diagnostics(exact=exact.account),
    )


def scoring_optimum(
    task: Task, progress: bool | None = None, effort: float = 1.0, exact: bool = True
) -> Optimum:
    """Return the optimum that scores refer to: a precomputed one, or else `optimal_cost`.

    The package ships precomputed optima for its presets. They are skipped if `effort` exceeds the
    effort that went into them. If each episode draws a new arrangement of wells, the result is the
    mean over the held-out arrangements. Unless `exact`, no exact optimum is computed.
    """
    if TaskInfo(task).has_random_landscapes:
        return mean_optimum(scoring_optima(held_out_tasks(task), progress, effort, exact))
    shipped = shipped_optimum(task) if checked_effort(effort) <= EFFORT else None
    return shipped or optimal_cost(task, progress=progress, effort=effort, exact=exact)


def scoring_optima(
    landscapes: Sequence[Task],
    progress: bool | None = None,
    effort: float = 1.0,
    exact: bool = True,
) -> list[Optimum]:
    """The `scoring_optimum` of each of several landscapes."""
    return _for_each(landscapes, lambda each: scoring_optimum(each, False, effort, exact), progress)


def _for_each(
    landscapes: Sequence[Task], optimum_of: Callable[[Task], Optimum], progress: bool | None
) -> list[Optimum]:
    with Progress("the optima", progress, len(landscapes), "landscape") as bar:
        return [optimum_of(task) for task in bar.each(landscapes)]


class _Request(NamedTuple):
    """All that a solution depends on."""

    task: Task
    seed: int
    effort: float
    method: str | None


def solution(
    task: Task,
    seed: int = 0,
    progress: bool | None = None,
    effort: float = 1.0,
    method: str | None = None,
) -> Solution:
    """Return the optimal cost and the best feedback law found, from the cache if possible.

    The arguments are those of `optimal_cost`. If dt is too long for the potential, every call
    warns, even one that the cache answers.
    """
    found = _load_or_compute(_Request(task, seed, checked_effort(effort), method), progress)
    if found.warning:
        warnings.warn(found.warning, RuntimeWarning, stacklevel=3)
    return found


def bracket(
    task: Task, seed: int = 0, progress: bool | None = None, effort: float = 1.0
) -> Bracket:
    """Return bounds on the optimum with the policy behind them, from the cache if possible."""
    return _load_or_compute(_Request(task, seed, checked_effort(effort), "bracket"), progress)


def protocol(
    task: Task, seed: int = 0, progress: bool | None = None, effort: float = 1.0
) -> Protocol:
    """Return the best open-loop protocol, from the cache if possible."""
    return _load_or_compute(_Request(task, seed, checked_effort(effort), "open-loop"), progress)


def _feedback_law(request: _Request) -> Guide | Policy | None:
    """Return the best law that is known for the task with feedback, if one suits all episodes."""
    task, seed, effort = request.task.replace(feedback=True), request.seed, request.effort
    if TaskInfo(task).n_pinned:
        return None
    if TaskInfo(task).is_matched:
        return _load_or_compute(_Request(task, seed, effort, None), False).guide
    exact = exact_solution(task, False, effort)[1]
    return exact.function if exact else bracket(task, seed, False, effort).networks


def exact_optimum(
    task: Task,
    seed: int = 0,
    progress: bool | None = None,
    effort: float = 1.0,
    method: str | None = None,
) -> ExactOptimum:
    """Return the exact optimum, from the cache if possible. The arguments are `optimal_cost`'s."""
    request = _Request(task, seed, checked_effort(effort), method)
    name = cache.exact_key(*request)
    found = name and cache.load(name)
    return found or _exact(request, progress)[0]


def exact_solution(
    task: Task, progress: bool | None = None, effort: float = 1.0
) -> tuple[ExactOptimum, ExactSolution | None]:
    """Return the exact optimum with its value function, which is None if it is not known."""
    request = _Request(task, 0, checked_effort(effort), None)
    shipped, name = shipped_optimum(task), cache.exact_key(*request)
    known = (
        ExactOptimum(shipped.exact, shipped.exact_error) if shipped else name and cache.load(name)
    )
    if known and known.value is None:
        return known, None
    return _exact(request, progress, known or None)


_last_exact: dict[object, tuple[ExactOptimum, ExactSolution | None]] = {}


@one_blas_thread()
def _exact(
    request: _Request, progress: bool | None, known: ExactOptimum | None = None
) -> tuple[ExactOptimum, ExactSolution | None]:
    """Solve for the exact optimum. Its tables are large, so only the last are kept, in memory.

    A grid is placed around the paths of the lower bound's feedback law, which takes longer to find
    than the grid to solve. If the result is `known`, the regulator's paths are tried first.
    """
    name = cache.exact_key(*request)
    if (key := name or request) in _last_exact:
        return _last_exact[key]
    _last_exact.clear()
    model = Model(request.task)
    with Progress("the exact optimum", progress, often_brief=True) as bar:

        def solve_around(guide: Callable[[], Guide]) -> tuple[ExactOptimum, ExactSolution | None]:
            problem = Problem(model, np.random.default_rng(request.seed), bar.note, request.effort)
            return exact_choice.solve(problem, functools.cache(guide))

        is_matched = TaskInfo(request.task).is_matched
        found = solve_around(lambda: regulator(model)) if known and is_matched else None
        if not (found and known and known.agrees_with(found[0])):
            found = solve_around(lambda: _load_or_compute(request, progress).guide)
            if name:
                cache.store(name, found[0])
    _last_exact[key] = found
    return found


def _why_unreliable(task: Task, found: Solution) -> str:
    """Explain the largest contribution to the solution's error."""
    causes = {EXPLANATIONS[kind]: size for kind, size in found.doubts.items()}
    causes[VARIED_STARTS if callable(task.start) else FEW_PATHS] = 3 * found.stderr
    cause = max(causes, key=lambda text: np.nan_to_num(causes[text], nan=np.inf))
    error = format_number(found.error, 2)
    return f"it may be off by {error}, since {cause}" if found.error < np.inf else cause


def _load_or_compute(request: _Request, progress: bool | None) -> Any:
    """Return the cached `Solution`, `Bracket` or `Protocol`, or else compute and cache it.

    The cache is on disk, except for a task that holds a plain Python function. Such a task has no
    key, so its solution is kept in memory.
    """
    name = cache.key(*request)
    if name is None:
        slot = _memory_slot(request)
        if not slot:
            slot.append(_compute(request, progress))
        return slot[0]
    found = cache.load(name)
    if found is None:
        found = _compute(request, progress)
        cache.store(name, found)
    return found


@functools.lru_cache(maxsize=4)
def _memory_slot(request: _Request) -> list[Solution | Bracket | Protocol]:
    """Return a list that keeps the request's solution within this process, and is empty at first.

    It serves tasks with plain functions, which the cache on disk cannot identify.
    """
    return []


@one_blas_thread()
def _compute(request: _Request, progress: bool | None) -> Solution | Bracket | Protocol:
    with Progress("the optimum", progress) as bar:
        rng = np.random.default_rng(request.seed)
        problem = Problem(Model(request.task), rng, bar.note, request.effort)
        if request.method == "bracket":
            return bracketing.solve(problem)
        if request.method == "open-loop":
            return search.solve(problem, lambda: _feedback_law(request))
        return audit_solution(problem, solve(problem, request.method))
