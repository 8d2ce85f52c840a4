"""The reference optima of the presets and their held-out landscapes, which ship as a JSON file.

`scripts/reference_optima.py` computes them once, at high effort and from several seeds. Scores
refer to them, so their denominators depend neither on the processor nor on changes to the solver.
"""

import functools
import json
from pathlib import Path
from typing import Any

from apic_baselines._optimum.fingerprint import task_digest
from apic_baselines._optimum.result import Optimum
from apic_gym import Task

FORMAT_VERSION = 1
PATH = Path(__file__).with_suffix(".json")
EFFORT = 4.0  # The solver's effort in each of the runs that produced a reference optimum.


def shipped_optimum(task: Task) -> Optimum | None:
    """Return the reference optimum of a task with exactly these contents, or else None."""
    entry = shipped_entries().get(task_digest(task) or "")
    return entry and Optimum(**entry["optimum"])


@functools.cache
def shipped_entries() -> dict[str, Any]:
    """Return a map from each task's digest to its reference optimum and the runs that gave it."""
    return json.loads(PATH.read_text("utf-8"))["optima"]
