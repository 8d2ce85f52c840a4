"""Cleanup callbacks that also run when Ctrl-C ends the `apic` command.

On Ctrl-C the command ends its process without unwinding the stack, so no `finally` block runs. Code
that must remove a scratch file or stop a child process therefore registers a callback here. A
callback may be called from another thread, and may be called twice.
"""

import contextlib
from collections.abc import Callable, Iterator

Callback = Callable[[], object]

_PENDING: dict[object, Callback] = {}


@contextlib.contextmanager
def always(callback: Callback) -> Iterator[None]:
    """Call `callback` when the `with` block ends, whether normally, by an error or by Ctrl-C."""
    with _register(callback):
        try:
            yield
        finally:
            callback()


@contextlib.contextmanager
def on_interrupt(callback: Callback) -> Iterator[None]:
    """Call `callback` only if Ctrl-C ends the `with` block."""
    with _register(callback):
        try:
            yield
        except KeyboardInterrupt:
            callback()
            raise


def pending() -> list[Callback]:
    """Return the callbacks of the `with` blocks that are still open, innermost first."""
    return list(_PENDING.values())[::-1]


@contextlib.contextmanager
def _register(callback: Callback) -> Iterator[None]:
    key = object()
    _PENDING[key] = callback
    try:
        yield
    finally:
        del _PENDING[key]
