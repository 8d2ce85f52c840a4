"""Ctrl-C while this package is being imported, before the `apic` command can handle it."""

import contextlib
import signal
import sys
from collections.abc import Iterator

INTERRUPTED = 130  # The exit status that shells report for SIGINT.


class _Interrupted(KeyboardInterrupt, SystemExit):
    """A KeyboardInterrupt that, if nothing catches it, exits quietly with status 130."""

    code = INTERRUPTED


@contextlib.contextmanager
def handling_interrupts(handler: "signal._HANDLER") -> Iterator[bool]:
    """Use `handler` for SIGINT within the block, and yield whether it could be installed.

    It is not installed outside the main thread, or if the program ignores the signal or has a
    handler of its own.
    """
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        try:
            signal.signal(signal.SIGINT, handler)
        except ValueError:  # This is not the main thread.
            is_ours = False
    try:
        yield is_ours
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Postpone Ctrl-C to the end of a short import, which might swallow it or fail on it."""
    presses = []
    with handling_interrupts(lambda number, frame: presses.append(number)):
        yield
    if presses:
        is_interactive = hasattr(sys, "ps1")  # A SystemExit would close the user's prompt.
        raise KeyboardInterrupt if is_interactive else _Interrupted
