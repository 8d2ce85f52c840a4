"""Building the oracle that suits a task."""

import functools

from apic_baselines._budgets import checked_effort
from apic_baselines._optimum.api import exact_solution, protocol
from apic_baselines._oracle.base import Oracle
from apic_baselines._oracle.bracketed import BracketOracle
from apic_baselines._oracle.exact import ExactOracle
from apic_baselines._oracle.landscapes import LandscapeOracle
from apic_baselines._oracle.open_loop import OpenLoopOracle
from apic_baselines._oracle.routes import RouteOracle
from apic_baselines._oracle.sampled import SampledOracle
from apic_gym import Task, load_task
from apic_gym._interface import TaskInfo, TaskSource, checks


def oracle(
    task: TaskSource, seed: int = 0, *, progress: bool | None = None, effort: float = 1.0
) -> Oracle:
    """Return the task's optimal actions and its cost-to-go, for any observations.

    The oracle is exact wherever `optimal_cost(task).exact` is known. It is then fast, and can be
    called inside `jit`. On a larger task it estimates a lower bound from each state that is
    asked for, which takes minutes, so ask for all states at once. Without feedback, it gives the
    best protocol's actions and the cost that remains along it.

    Args:
        task: a task, a preset or a task file.
        seed: the seed of an oracle that estimates.
        progress: whether to show progress. By default it is shown only on a terminal.
        effort: 1 or more. The oracle may take this many times as long, to narrow its errors.
    """
    task, seed, effort = load_task(task), checks.count("seed", seed, 0), checked_effort(effort)
    if not task.feedback:
        return OpenLoopOracle(task, protocol(task, seed, progress, effort), seed)
    if TaskInfo(task).n_pinned:
        build = functools.partial(oracle, seed=seed, progress=False, effort=effort)
        return LandscapeOracle(task, build, progress)
    if exact := exact_oracle(task, progress, effort):
        exact.widen()
        return exact
    if not TaskInfo(task).is_matched:
        return BracketOracle(task, seed, effort, progress)
    return (SampledOracle if task.diffusion else RouteOracle)(task, seed, effort, progress)


def exact_oracle(task: Task, progress: bool | None, effort: float) -> ExactOracle | None:
    """Return an oracle that at first covers only the optimal paths, or None if none is exact."""
    optimum, solution = exact_solution(task, progress, effort)
    if solution is None or optimum.value is None:
        return None
    return ExactOracle(task, solution.function, optimum.value, progress)
