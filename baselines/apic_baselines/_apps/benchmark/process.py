"""Run jobs in a child process, so that a crash loses only one job.

This also keeps a user's agent from sharing global random state with other jobs. The parent sends
pickled jobs to the child's standard input, and reads pickled outcomes from its standard output.
"""

import contextlib
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
from pathlib import Path
from typing import Any, BinaryIO

from apic_baselines._apps.benchmark.plan import Job

Outcome = dict[str, Any]
"""The measurements of a job. If the job failed, the key "error" holds the reason instead."""


class JobProcess:
    """A child process that runs jobs one at a time. It ends when closed or when its parent dies."""

    def __init__(self) -> None:
        inherited = {"OMP_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
        self._prefix = f"apic-job-{uuid.uuid4().hex}-"  # Names the child's temporary folders.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._prefix],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=inherited | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent to handle.
        )

    def run(self, job: Job) -> Outcome:
        """Run one job and return its outcome, which is an error if the child dies."""
        assert self._child.stdin and self._child.stdout
        try:
            pickle.dump(job, self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            status = self._child.wait()
            _kill_group(self._child.pid)
            hint = ": it was killed, perhaps for lack of memory" if status == -9 else ""
            return {"error": f"its process died with status {status}{hint}"}

    def kill(self) -> None:
        """End the child, whatever it is doing, without waiting for it."""
        if self._child.returncode is None:
            _kill_group(self._child.pid)

    def close(self) -> None:
        """End the child, wait until it is gone, and remove the folders that it left."""
        self.kill()
        # Leaving the Popen context closes the pipes and waits for the child.
        with contextlib.suppress(OSError), self._child:
            pass
        for folder in Path(tempfile.gettempdir()).glob(f"{self._prefix}*"):
            shutil.rmtree(folder, ignore_errors=True)


def run_in_new_process(job: Job) -> Outcome:
    """Run one job in a process of its own."""
    with contextlib.closing(JobProcess()) as process:
        return process.run(job)


def _serve(prefix: str) -> None:
    """Run the child's main loop: read a job from the parent, run it, and send back the outcome.

    `prefix` starts the names of the child's temporary folders, so that the parent can remove them.
    """
    # Move the pipes to private descriptors, because an agent may print or read standard input.
    incoming = os.fdopen(os.dup(0), "rb")
    outgoing = os.fdopen(os.dup(1), "wb")
    # If a forked process kept the pipe open, the parent would not notice that this process died.
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=outgoing.close)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    from apic_baselines._apps.benchmark.work import run_job
    from apic_baselines._caches.compiled import keep_compiled_code

    keep_compiled_code()
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_receive_jobs, args=(incoming, jobs), daemon=True).start()
    while True:
        pickle.dump(run_job(jobs.get(), prefix), outgoing)
        outgoing.flush()


def _receive_jobs(incoming: BinaryIO, jobs: "queue.SimpleQueue[Job]") -> None:
    """Put the parent's jobs on the queue, and kill this process when the parent's pipe closes."""
    try:
        while True:
            jobs.put(pickle.load(incoming))
    finally:  # The pipe has closed, so the parent is gone.
        _kill_group(os.getpid())


def _kill_group(leader: int) -> None:
    """Kill the process `leader` and, except on Windows, any processes that its agent started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)


if __name__ == "__main__":
    _serve(sys.argv[1])
