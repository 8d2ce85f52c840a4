"""Handle Ctrl-C in a command without raising KeyboardInterrupt.

KeyboardInterrupt is not reliable under JAX. It is delayed until a compiled call returns, it is
swallowed if it is raised in a callback of the garbage collector, and the interpreter can crash on
exit if an interrupted compilation is still running. Instead, a watcher thread runs the registered
cleanup and ends the process.
"""

import _thread
import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

from apic_baselines._startup import INTERRUPTED, handling_interrupts
from apic_gym._io import cleanup

# The main thread pauses within this time unless it is in compiled code, which creates no files.
_PAUSE_SECONDS = 0.1
# A cleanup step takes far less than this, unless it waits for a full pipe or for a lock that the
# paused main thread holds.
_CLEANUP_STEP_SECONDS = 2.0


def print_interrupted() -> None:
    """Print the last line of an interrupted command."""
    print("apic: interrupted", file=sys.stderr, flush=True)


def run_as_process(command: Callable[[], int]) -> int:
    """Run `command` and return its exit status. On Ctrl-C, clean up and end the whole process.

    The signal handler only blocks the main thread. A watcher thread cleans up and exits, because
    Python cannot run a handler while the main thread is in compiled code. If the handler cannot be
    installed, `command` runs without either.
    """
    main_pid = os.getpid()
    paused = threading.Event()
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def pause(number: int, frame: FrameType | None) -> None:
        """Block the main thread, so that it creates no files while the watcher cleans up."""
        if os.getpid() != main_pid:  # A forked child has no watcher.
            raise KeyboardInterrupt
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sender.send(bytes([number]))  # In case a library has replaced the wakeup socket.
        paused.set()
        threading.Event().wait()

    def watch() -> None:
        """Wait in a background thread for SIGINT, and then end the process."""
        with receiver:
            while numbers := receiver.recv(64):
                if signal.SIGINT in numbers:
                    paused.wait(_PAUSE_SECONDS)
                    _end_process()

    threading.Thread(target=watch, name="apic-interrupts", daemon=True).start()
    with sender, handling_interrupts(pause) as is_installed:
        if not is_installed:
            return command()
        # Python writes each signal's number to this socket at once, even during compiled code.
        previous = signal.set_wakeup_fd(sender.fileno())
        try:
            return command()
        finally:
            signal.set_wakeup_fd(previous)
            # JAX takes a moment to shut down, and Ctrl-C should exit at once during that time too.
            # Exit handlers run in reverse order, so this one runs before JAX's.
            atexit.register(signal.signal, signal.SIGINT, lambda *_: os._exit(INTERRUPTED))


def _end_process() -> NoReturn:
    """Run the registered cleanup, flush the output, and exit with the status for Ctrl-C."""
    try:
        for step in _erase_progress_bars, *cleanup.pending(), _flush_output, print_interrupted:
            _run_with_timeout(step)
    finally:
        os._exit(INTERRUPTED)


def _erase_progress_bars() -> None:
    if sys.stderr.isatty():
        os.write(sys.stderr.fileno(), b"\r\x1b[J")


def _flush_output() -> None:
    sys.stdout.flush()


def _run_with_timeout(step: cleanup.Callback) -> None:
    """Run one cleanup step in its own thread, ignoring errors and waiting only for a limited time.

    A step that fails or hangs therefore cannot prevent the later steps.
    """
    running = _thread.allocate_lock()
    running.acquire()

    def run() -> None:
        with contextlib.suppress(Exception):
            step()
        running.release()

    _thread.start_new_thread(run, ())  # `threading` takes locks that a paused thread may hold.
    running.acquire(timeout=_CLEANUP_STEP_SECONDS)
