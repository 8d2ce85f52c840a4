"""Reading a task's optimum from a benchmark's results."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from apic_baselines._optimum.result import Optimum, reference


def stored_optimum(task: Mapping[str, Any]) -> Optimum:
    """Rebuild the `Optimum` in a task's record, in which null stands for a non-finite number."""
    data = task["optimum"]
    fields: dict[str, Any] = {
        key: math.inf if value is None else value for key, value in data.items()
    }
    return Optimum(**fields | {"exact": data.get("exact")})


def denominator(task: Mapping[str, Any]) -> Optimum | None:
    """Return the optimum that a task's scores refer to, as the `value`, or None if it is missing.

    That is the exact optimum if the task's record says so, and otherwise the lower bound F.
    """
    if not task["optimum"]:
        return None
    optimum = stored_optimum(task)
    is_exact = task.get("against") == "exact"
    return reference(optimum) if is_exact else dataclasses.replace(optimum, exact=None)


def reliable_denominator(task: Mapping[str, Any]) -> Optimum | None:
    """Return the task's `denominator` if it is reliable, or else None."""
    optimum = denominator(task)
    return optimum if optimum and optimum.reliable else None


def is_aggregated(task: Mapping[str, Any]) -> bool:
    """Return whether a task counts in summaries over tasks, which need a reliable ratio."""
    return bool(reliable_denominator(task)) and task["regret_kind"] == "ratio"


def reachable_score(task: Mapping[str, Any]) -> float | None:
    """Return the lowest score on a task that some policy is known to reach, or None."""
    if not (best := reliable_denominator(task)):
        return None
    optimum = stored_optimum(task)
    cost = optimum.attained if optimum.exact is None else optimum.exact
    if cost is None or not math.isfinite(cost):
        return None
    return cost / best.value if task["regret_kind"] == "ratio" else cost - best.value
