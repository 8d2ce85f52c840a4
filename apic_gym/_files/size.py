"""Checking the size of the problem that a task file describes, before the task is built."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_gym._core import checks
from apic_gym._core.terms import Term, terms
from apic_gym._io import limits
from apic_gym._parts.alignment import Alignment
from apic_gym._parts.mobile_wells import MobileWells
from apic_gym._parts.neighbours import count_near_pairs
from apic_gym._parts.pairs import PairPotential
from apic_gym._parts.springs import Springs


def check_size(arguments: Mapping[str, Any]) -> None:
    """Raise ValueError if the arguments of a `Task` imply too many steps, particles or springs."""
    horizon, dt = (checks.number(key, arguments[key], "positive") for key in ("horizon", "dt"))
    # Subtract a quarter of a step, so that rounding cannot push a task at the limit over it.
    limits.check("steps (horizon / dt)", horizon / dt - 0.25, limits.STEPS, "raise dt")
    start = arguments["start"]
    x = getattr(start, "centre", None) if callable(start) else checks.array("start", start, (2,))
    if x is None:  # The start is a function, so it came from Python and not from the file.
        return
    limits.check("particles in start", len(x), limits.PARTICLES, "use fewer")
    limits.check("coordinates in start", x.size, limits.COORDINATES, "use fewer")
    for name, value in arguments.items():
        for term in terms(value) if callable(value) else ():
            count = _count_pairs(term, x)
            limits.check(
                f"springs or pairs in {name}",
                count,
                limits.SPRINGS,
                "set a short cutoff, or use fewer particles",
            )


def _count_pairs(term: Term, x: np.ndarray) -> int:
    """Count the pairs of particles that interact through a term at the start positions x.

    `term` is one summand of a potential or a cost, and `x` has a row for each particle. A term
    without pair interactions gives 0. Counting may stop once it exceeds the limit.
    """
    try:
        x = term.select(x)  # Keep the particles and axes on which the term acts.
    except IndexError:  # The task will report these indices itself, with a clearer message.
        return 0
    match part := term.core:
        case Springs() if part.links is not None:
            return len(part._pairs(len(x)))
        case Springs():
            return count_near_pairs(x, part.cutoff, limits.SPRINGS)
        case PairPotential():
            cutoff = part._cutoff_distance() if x.shape[1] <= 3 else None
            return count_near_pairs(x, cutoff, limits.SPRINGS)
        case Alignment():
            return count_near_pairs(x, None, limits.SPRINGS)
        case MobileWells():  # Each particle that carries a well acts on each that does not.
            return len(part.carriers) * max(len(x) - len(part.carriers), 0)
    return 0
