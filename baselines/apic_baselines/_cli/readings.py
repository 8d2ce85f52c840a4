"""Report what was read from a user's data files, so that the user can spot a misreading."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apic_gym import Task


@contextlib.contextmanager
def report_files_read() -> Iterator[None]:
    """Within the block, print one line on standard error for each grid or start file read."""
    logger = logging.getLogger("apic_gym.readings")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("apic: read %(message)s"))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def load_and_report(source: str) -> "Task":
    """Load a task, and print a summary of each data file that it reads.

    This also warns if the landscape is periodic along an axis but the task's space is not, and the
    shorter way to a target would cross that boundary.
    """
    from apic_gym import load_task
    from apic_gym._interface import task_files

    with report_files_read():
        task = load_task(source)
    for remark in task_files.periodic_target_warnings(task):
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return task
