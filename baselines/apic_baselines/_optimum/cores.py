"""Using more than one core. Compiled code runs outside Python's lock, so threads suffice."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_THREADS = 8  # Each holds a batch of paths in memory.


def on_all_cores(function: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """`function` of each job, in order. A job must bring its own randomness."""
    if len(jobs) == 1:
        return [function(jobs[0])]
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        return list(pool.map(function, jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
