"""Cleanup that also happens when Ctrl-C ends the `apic` command.

The command ends its process without unwinding the stack, so no `finally` block runs. Whatever must
not be left behind, such as a scratch file or a child process, is therefore registered here. An
action may be called from another thread, and may be called twice.
"""

import contextlib
from collections.abc import Callable, Iterator

Action = Callable[[], object]

_PENDING: dict[object, Action] = {}


@contextlib.contextmanager
def always(action: Action) -> Iterator[None]:
    """Call `action` when the block ends, for whatever reason."""
    with _registered(action):
        try:
            yield
        finally:
            action()


@contextlib.contextmanager
def on_interrupt(action: Action) -> Iterator[None]:
    """Call `action` if Ctrl-C ends the block."""
    with _registered(action):
        try:
            yield
        except KeyboardInterrupt:
            action()
            raise


def pending() -> list[Action]:
    """The actions of the blocks that are still open, innermost first."""
    return list(_PENDING.values())[::-1]


@contextlib.contextmanager
def _registered(action: Action) -> Iterator[None]:
    key = object()
    _PENDING[key] = action
    try:
        yield
    finally:
        del _PENDING[key]
