"""How Ctrl-C ends a command.

Python's KeyboardInterrupt is not reliable under JAX. It waits for a compiled call to return, it is
swallowed if it lands in a callback of the garbage collector, and the interpreter can crash on exit
if a compilation that it interrupted is still running. So the command raises nothing: a thread runs
the registered cleanup and ends the process.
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
_STEP_SECONDS = 2.0


def say_interrupted() -> None:
    """Print the last line of an interrupted command."""
    print("apic: interrupted", file=sys.stderr, flush=True)


def run_as_process(command: Callable[[], int]) -> int:
    """Run `command`. Ctrl-C runs the pending cleanup and ends the whole process."""
    owner, paused = os.getpid(), threading.Event()
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def pause(number: int, frame: FrameType | None) -> None:
        """Keep the main thread from making new files while the watcher removes the old ones."""
        if os.getpid() != owner:  # A forked child has no watcher.
            raise KeyboardInterrupt
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sender.send(bytes([number]))  # In case a library has replaced the wakeup socket.
        paused.set()
        threading.Event().wait()

    def watch() -> None:
        with receiver:
            while numbers := receiver.recv(64):
                if signal.SIGINT in numbers:
                    paused.wait(_PAUSE_SECONDS)
                    _end_process()

    threading.Thread(target=watch, name="apic-interrupts", daemon=True).start()
    with sender, handling_interrupts(pause) as is_ours:
        if not is_ours:
            return command()
        # Python writes each signal's number to this socket at once, even during compiled code.
        previous = signal.set_wakeup_fd(sender.fileno())
        try:
            return command()
        finally:
            signal.set_wakeup_fd(previous)
            # JAX takes a moment to shut down. Exit handlers run in reverse, so this one is first.
            atexit.register(signal.signal, signal.SIGINT, lambda *_: os._exit(INTERRUPTED))


def _end_process() -> NoReturn:
    try:
        for step in _erase_bars, *cleanup.pending(), _flush_output, say_interrupted:
            _attempt(step)
    finally:
        os._exit(INTERRUPTED)


def _erase_bars() -> None:
    if sys.stderr.isatty():
        os.write(sys.stderr.fileno(), b"\r\x1b[J")


def _flush_output() -> None:
    sys.stdout.flush()


def _attempt(step: cleanup.Action) -> None:
    """Run one step in a thread of its own, so that it can neither hang nor skip the next steps."""
    running = _thread.allocate_lock()
    running.acquire()

    def run() -> None:
        with contextlib.suppress(Exception):
            step()
        running.release()

    _thread.start_new_thread(run, ())  # `threading` takes locks that a paused thread may hold.
    running.acquire(timeout=_STEP_SECONDS)
