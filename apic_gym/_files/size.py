"""Checking the size of the problem that a task file describes, before the task is built."""

from collections.abc import Mapping
from typing import Any

from apic_gym._core import checks
from apic_gym._core.fields import terms
from apic_gym._io import limits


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
        for _, part in terms(value) if callable(value) else ():
            count = part._count_links(x, limits.SPRINGS)
            limits.check(
                f"springs or pairs in {name}",
                count,
                limits.SPRINGS,
                "set a short cutoff, or use fewer particles",
            )
