"""Running jobs on several cores. Compiled code releases the GIL, so threads are enough."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_THREADS = 8  # Each thread holds a batch of paths in memory.


def parallel_map(function: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """Call `function` on each job in a thread pool, and return the results in the jobs' order.

    Jobs must not share a random generator, or the results would depend on the threads' timing.
    """
    if len(jobs) == 1:
        return [function(jobs[0])]
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        return list(pool.map(function, jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
