"""Reference optima: those of the presets and of their held-out landscapes, shipped as data.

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
EFFORT = 4.0  # Of each run behind a reference optimum.


def shipped_optimum(task: Task) -> Optimum | None:
    """The reference optimum of a task with exactly these contents, if there is one."""
    entry = shipped_entries().get(task_digest(task) or "")
    return entry and Optimum(**entry["optimum"])


@functools.cache
def shipped_entries() -> dict[str, Any]:
    """Each reference optimum with the runs behind it, under the digest of its task."""
    return json.loads(PATH.read_text("utf-8"))["optima"]
