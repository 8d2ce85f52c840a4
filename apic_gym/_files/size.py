"""How large a problem a file describes, judged before the task is built."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_gym import _checks
from apic_gym._files import limits
from apic_gym._parts.base import terms
from apic_gym._parts.springs import Springs


def check_size(arguments: Mapping[str, Any]) -> None:
    """Refuse the arguments of a task with too many steps, particles or springs."""
    horizon, dt = (_checks.number(key, arguments[key], "positive") for key in ("horizon", "dt"))
    limits.check("steps (horizon / dt)", horizon / dt - 0.25, limits.STEPS, "raise dt")
    start = arguments["start"]
    x = getattr(start, "centre", None) if callable(start) else _checks.array("start", start, (2,))
    if x is None:  # A function, which came from Python and not from the file.
        return
    limits.check("particles in start", len(x), limits.PARTICLES, "use fewer")
    limits.check("coordinates in start", x.size, limits.COORDINATES, "use fewer")
    for name, value in arguments.items():
        for _, part in terms(value) if callable(value) else ():
            if isinstance(part, Springs):
                count = _count_springs(x, part.cutoff)
                limits.check(f"springs in {name}", count, limits.SPRINGS, "set a short cutoff")


def _count_springs(x: np.ndarray, cutoff: float | None) -> int:
    """The number of springs, or a bound on it that lies on the same side of the limit."""
    pairs = len(x) * (len(x) - 1) // 2
    if cutoff is None or pairs <= limits.SPRINGS:
        return pairs
    from scipy.spatial import KDTree

    tree, ends = KDTree(x), 0
    for begin in range(0, len(x), 256):
        ends += int(np.sum(tree.query_ball_point(x[begin:][:256], cutoff, return_length=True) - 1))
        if ends // 2 > limits.SPRINGS:
            break
    return ends // 2
