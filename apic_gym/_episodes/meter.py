"""Counting the simulator's steps that the envs take, so that a benchmark can check a budget.

Each process counts in a memory-mapped file of its own. That costs next to nothing in a step, and it
includes the child processes of a vector env, however they were started and however they end.
"""

import contextlib
import mmap
import os
import struct
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

_FOLDER_VARIABLE = "APIC_GYM_STEP_COUNTS"  # It tells a child process where to count.
_RECORD = struct.Struct("2q")  # The number of steps, and whether some went uncounted.

_record: Any = [0, 0]  # It stands in for this process's file while nothing is counted.


class _Thread(threading.local):
    is_paused = False


_thread = _Thread()


class Reading(NamedTuple):
    """The steps so far. `is_complete` is false if pure functions may have taken further ones."""

    steps: int
    is_complete: bool


def add(steps: int) -> None:
    """Count steps of the simulator."""
    if not _thread.is_paused:
        _record[0] += steps


def note_uncounted() -> None:
    """Note that a step is being traced by JAX, and may thus be taken any number of times."""
    if not _thread.is_paused:
        _record[1] = 1


def read() -> Reading:
    """Return what this process and its children have counted. `counting` must be active."""
    files = Path(os.environ[_FOLDER_VARIABLE]).iterdir()
    # A file is empty for a moment after its process has created it.
    records = [_RECORD.unpack(data) for file in files if (data := file.read_bytes())]
    return Reading(sum(steps for steps, _ in records), not any(missed for _, missed in records))


@contextlib.contextmanager
def counting(folder: Path) -> Iterator[None]:
    """Count from zero within this context, in files under the empty `folder`."""
    global _record
    os.environ[_FOLDER_VARIABLE] = str(folder)
    try:
        _open_record()
        yield
    finally:
        del os.environ[_FOLDER_VARIABLE]
        _record = [0, 0]


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Leave out the steps that this thread takes within this context."""
    was_paused, _thread.is_paused = _thread.is_paused, True
    try:
        yield
    finally:
        _thread.is_paused = was_paused


def _open_record() -> None:
    """Begin a file for this process, if it or its parent is counting."""
    global _record
    folder = os.environ.get(_FOLDER_VARIABLE)
    if folder and Path(folder).is_dir():
        with tempfile.NamedTemporaryFile(dir=folder, delete=False, buffering=0) as file:
            file.write(bytes(_RECORD.size))
            _record = memoryview(mmap.mmap(file.fileno(), _RECORD.size)).cast("q")


_open_record()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_open_record)
