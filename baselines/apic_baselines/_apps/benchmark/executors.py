"""Run benchmark jobs in local processes or on a Dask cluster.

Both executors yield a pair (job, outcome) as soon as each job finishes.
"""

import concurrent.futures
import queue
import warnings
from collections.abc import Generator, Sequence
from typing import Any

from apic_baselines._apps.benchmark.plan import BUILT_IN, Job
from apic_baselines._apps.benchmark.process import JobProcess, Outcome, run_in_new_process
from apic_gym._interface import checks, cleanup

Outcomes = Generator[tuple[Job, Outcome], None, None]

_CONNECT_SECONDS = 10
_WORKER_BYTES = 200_000_000  # The least memory that a process needs to import JAX and run a job.


def run_locally(jobs: Sequence[Job], workers: int) -> Outcomes:
    """Run up to `workers` jobs at a time in child processes, and yield (job, outcome) pairs.

    Closing the generator kills all running jobs and cancels the queued ones.
    """
    n_processes = min(workers, len(jobs))
    checks.memory(
        n_processes, "workers", _WORKER_BYTES, "use fewer workers, such as one for each core"
    )
    idle: queue.SimpleQueue[JobProcess] = queue.SimpleQueue()
    started: list[JobProcess] = []
    stopped = False

    def run(job: Job) -> Outcome:
        """Run one job in a child process, which is kept for reuse if that is safe."""
        if stopped:
            return {"error": "stopped"}
        # Built-in jobs reuse an idle process, which keeps its compiled code. A user's agent may
        # change global state, so it gets a fresh process.
        is_built_in = job.agent is None or job.source in BUILT_IN
        try:
            process = idle.get_nowait()
        except queue.Empty:
            process = None
        if process and not is_built_in:  # Make room for the fresh process.
            process.close()
        if not (process and is_built_in):
            process = JobProcess()
            started.append(process)
        outcome = {"error": "stopped"} if stopped else process.run(job)
        if is_built_in and "error" not in outcome:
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
            yield futures[future], _outcome_of(future)


def run_on_cluster(jobs: Sequence[Job], address: str) -> Outcomes:
    """Run the jobs on the Dask scheduler at `address`, and yield (job, outcome) pairs.

    If a worker dies, Dask reassigns its jobs to another worker.
    """
    distributed = checks.import_optional("distributed", "cluster")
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
        # The priority keeps the jobs' order, and `pure=False` stops Dask from reusing a result.
        futures = {
            client.submit(run_in_new_process, job, pure=False, priority=-i): job
            for i, job in enumerate(jobs)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures.pop(future), _outcome_of(future)


def _outcome_of(future: Any) -> Outcome:
    """Return the result of a finished future, or an error outcome if the future raised."""
    try:
        return future.result()
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
