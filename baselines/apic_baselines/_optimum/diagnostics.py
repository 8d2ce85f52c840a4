"""The evidence behind an optimum, as plain data that JSON can hold, and as text."""

from collections.abc import Sequence
from typing import Literal, NotRequired, TypedDict

from apic_gym._interface import format_number


class MethodRecord(TypedDict):
    """What came of trying one method.

    Attributes:
        name: the method, as `optimal_cost` names it.
        outcome: "chosen" if its answer was reported, "solved" if a better answer replaced it,
            "declined" if it does not apply, and "failed" if its paths diverged.
        reason: why it declined or failed.
        value, error: its estimate of the optimal cost, and a bound on that estimate's error,
            which is three standard errors plus the estimated systematic errors.
    """

    name: str
    outcome: Literal["chosen", "solved", "declined", "failed"]
    reason: NotRequired[str]
    value: NotRequired[float]
    error: NotRequired[float]


class Diagnostics(TypedDict, total=False):
    """How an optimum was found. A key is absent if it does not apply to the chosen method.

    Attributes:
        methods: the methods that were tried, in order.
        doubts: how far the optimal cost F may be off for each kind of systematic error.
        paths: the size of the importance sample.
        effective_sample_size: (Σw)²/Σw² for the importance weights w, summed over the starts.
        pareto_k: the shape of the weights' upper tail, as a mean over the starts. Below 0.5 the
            weights have a finite variance, and above 0.7 their mean converges too slowly to trust.
        attempt_values: F according to each independent run of training or search alone. Without
            feedback, the cost that the search reached from each of its starts.
        grid_points: the number of points on each axis of the finest grid.
        subproblems: the diagnostics of each distinct independent part (block) of the task, or of
            each arrangement of wells (landscape) if those are random.
        exact: how the exact optimum was found, or why it is not known.
    """

    methods: list[MethodRecord]
    doubts: dict[str, float]
    paths: int
    effective_sample_size: float
    pareto_k: float
    attempt_values: list[float]
    grid_points: int
    subproblems: list["Diagnostics"]
    exact: str


def of_subproblems(subproblems: Sequence[Diagnostics]) -> Diagnostics:
    """Return diagnostics that list the `subproblems`, and summarise their sampling.

    The summary is the worst case among those that sampled paths: the smallest effective sample size
    with its number of paths, and the largest Pareto k.
    """
    collected = Diagnostics(subproblems=list(subproblems))
    sampled = [each for each in subproblems if "paths" in each]
    if sampled:
        smallest = min(sampled, key=lambda each: each["effective_sample_size"])
        collected["paths"] = smallest["paths"]
        collected["effective_sample_size"] = smallest["effective_sample_size"]
        collected["pareto_k"] = max(each["pareto_k"] for each in sampled)
    return collected


def describe(diagnostics: Diagnostics) -> list[str]:
    """Return the lines that `apic solve --verbose` prints."""
    lines = ["Methods tried:"]
    lines += [f"  {each['name']}: {_outcome(each)}" for each in diagnostics.get("methods", [])]
    lines.append("Doubts, by kind:")
    doubts = diagnostics.get("doubts", {})
    lines += [f"  {kind}: {format_number(size, 2)}" for kind, size in doubts.items()]
    if "grid_points" in diagnostics:
        lines.append(f"Grid points on each axis: {diagnostics['grid_points']}")
    if "paths" in diagnostics:
        effective, paths = diagnostics["effective_sample_size"], diagnostics["paths"]
        lines.append(f"Effective sample size: {effective:.0f} of {paths} paths")
        lines.append(f"Pareto k: {diagnostics['pareto_k']:.2f} (below 0.7 is good)")
    if "attempt_values" in diagnostics:
        values = ", ".join(format_number(value, 5) for value in diagnostics["attempt_values"])
        lines.append(f"Value of each attempt: {values}")
    for number, each in enumerate(diagnostics.get("subproblems", []), 1):
        lines += [f"Block {number}:", *(f"  {line}" for line in describe(each))]
    if "exact" in diagnostics:
        lines.append(f"The exact optimum: {diagnostics['exact']}")
    return lines


def _outcome(record: MethodRecord) -> str:
    if "reason" in record:
        return f"{record['outcome']}, because {record['reason']}"
    value, error = format_number(record["value"], 5), format_number(record["error"], 2)
    return f"{record['outcome']}, with {value} to within {error}"
