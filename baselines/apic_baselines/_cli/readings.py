"""Saying what was read from a user's files."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apic_gym import Task


@contextlib.contextmanager
def telling_readings() -> Iterator[None]:
    """Print one line on standard error for each grid or start that is read."""
    logger, handler = logging.getLogger("apic_gym.readings"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("apic: read %(message)s"))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def load_and_tell(source: str) -> "Task":
    """Load a task, say what its files held, and point out a target across a periodic seam."""
    from apic_gym import load_task
    from apic_gym._interface.support import seam_remarks

    with telling_readings():
        task = load_task(source)
    for remark in seam_remarks(task):
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return task
