"""A child process that runs jobs, so that a crash costs one job and jobs share no random state."""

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
"""What a job measured or, under "error", why it failed."""


class JobProcess:
    """One child. It ends when closed, and also when its parent is killed."""

    def __init__(self) -> None:
        inherited = {"OMP_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
        self._prefix = f"apic-job-{uuid.uuid4().hex}-"  # Of the child's temporary folders.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._prefix],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=inherited | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent to handle.
        )

    def run(self, job: Job) -> Outcome:
        """Run one job and wait for it."""
        assert self._child.stdin and self._child.stdout
        try:
            pickle.dump(job, self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            status = self._child.wait()
            _kill_group(self._child.pid)
            hint = ": it was killed, perhaps for want of memory" if status == -9 else ""
            return {"error": f"its process died with status {status}{hint}"}

    def kill(self) -> None:
        """End the child, whatever it is doing, without waiting for it."""
        if self._child.returncode is None:
            _kill_group(self._child.pid)

    def close(self) -> None:
        """End the child, wait until it is gone, and remove the folders that it left."""
        self.kill()
        with contextlib.suppress(OSError), self._child:  # Leaving closes the pipes and waits.
            pass
        for folder in Path(tempfile.gettempdir()).glob(f"{self._prefix}*"):
            shutil.rmtree(folder, ignore_errors=True)


def run_alone(job: Job) -> Outcome:
    """Run one job in a process of its own."""
    with contextlib.closing(JobProcess()) as process:
        return process.run(job)


def _serve(prefix: str) -> None:
    # Keep the pipes to ourselves: an agent may print, or read its standard input.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    if sys.platform != "win32":  # A fork that held this pipe open would hide our death.
        os.register_at_fork(after_in_child=outgoing.close)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    from apic_baselines._apps.benchmark.work import attempt

    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, jobs), daemon=True).start()
    while True:
        pickle.dump(attempt(jobs.get(), prefix), outgoing)
        outgoing.flush()


def _listen(incoming: BinaryIO, jobs: "queue.SimpleQueue[Job]") -> None:
    try:
        while True:
            jobs.put(pickle.load(incoming))
    finally:  # The pipe has closed, so the parent is gone.
        _kill_group(os.getpid())


def _kill_group(leader: int) -> None:
    """End a child, with any processes that its agent started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)


if __name__ == "__main__":
    _serve(sys.argv[1])
