"""Handling of Ctrl-C during imports, before the `apic` command has installed its own handler."""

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

    The handler is not installed outside the main thread, or if the program already ignores the
    signal or handles it itself.
    """
    is_installed = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_installed:
        try:
            signal.signal(signal.SIGINT, handler)
        except ValueError:  # This is not the main thread.
            is_installed = False
    try:
        yield is_installed
    finally:
        if is_installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Postpone Ctrl-C until the block ends, and raise KeyboardInterrupt then.

    Use this around a short import, which might otherwise swallow the interrupt or fail with an
    unrelated error.
    """
    presses = []
    with handling_interrupts(lambda number, frame: presses.append(number)):
        yield
    if presses:
        is_interactive = hasattr(sys, "ps1")  # A SystemExit would close the user's prompt.
        raise KeyboardInterrupt if is_interactive else _Interrupted
