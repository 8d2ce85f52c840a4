"""Where jobs run: in local processes, or on a Dask cluster. Both yield each outcome as it comes."""

import concurrent.futures
import queue
import warnings
from collections.abc import Generator, Sequence
from typing import Any

from apic_baselines._apps.benchmark.plan import BUILT_IN, Job
from apic_baselines._apps.benchmark.process import JobProcess, Outcome, run_alone
from apic_gym._interface.support import checks, cleanup, require

Outcomes = Generator[tuple[Job, Outcome], None, None]

_CONNECT_SECONDS = 10
_WORKER_BYTES = 200_000_000  # The least memory that a process needs to import JAX and run a job.


def run_locally(jobs: Sequence[Job], workers: int) -> Outcomes:
    """Run up to `workers` jobs at a time. Closing the generator ends them all at once."""
    at_once = min(workers, len(jobs))
    checks.memory(at_once, "workers", _WORKER_BYTES, "use fewer workers, such as one for each core")
    idle: queue.SimpleQueue[JobProcess] = queue.SimpleQueue()
    started: list[JobProcess] = []
    stopped = False

    def run(job: Job) -> Outcome:
        if stopped:
            return {"error": "stopped"}
        # Built-in jobs reuse a process, with its compiled code. Users' code gets a fresh one.
        ours = job.agent is None or job.source in BUILT_IN
        try:
            process = idle.get_nowait()
        except queue.Empty:
            process = None
        if process and not ours:
            process.close()
        if not (process and ours):
            process = JobProcess()
            started.append(process)
        outcome = {"error": "stopped"} if stopped else process.run(job)
        if ours and "error" not in outcome:
            idle.put(process)
        else:
            process.close()
        return outcome

    def stop() -> None:
        nonlocal stopped
        stopped = True
        for process in started:
            process.kill()
        pool.shutdown(wait=False, cancel_futures=True)
        for process in started:
            process.close()

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    with cleanup.always(stop):
        futures = {pool.submit(run, job): job for job in jobs}
        for future in concurrent.futures.as_completed(futures):
            yield futures[future], _outcome(future)


def run_on_cluster(jobs: Sequence[Job], address: str) -> Outcomes:
    """Run the jobs on the Dask scheduler at `address`, which reassigns those of a dead worker."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address} ({error}): "
            "give the address that `dask scheduler` prints"
        ) from error
    with client:
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet: waiting for some", stacklevel=2)
        futures = {
            client.submit(run_alone, job, pure=False, priority=-i): job
            for i, job in enumerate(jobs)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures.pop(future), _outcome(future)


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
