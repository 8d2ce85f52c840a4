"""Choose labels for agents and tasks, and names for the output folders of runs."""

import collections
import contextlib
import datetime
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from apic_gym._interface import cleanup


def short_names(sources: Sequence[str], reserved: Collection[str] = ()) -> dict[str, str]:
    """Map each distinct source (a path, a name or module:factory) to a short label.

    The label is the file's stem, so "runs/best.zip" becomes "best". If two sources share a stem, or
    the stem is `reserved`, the label is the whole source. A module:factory is never shortened.
    """
    stems = {
        source: source if ":" in Path(source).name else Path(source).stem for source in sources
    }
    counts = collections.Counter([*stems.values(), *reserved])
    return {source: stem if counts[stem] == 1 else source for source, stem in stems.items()}


@contextlib.contextmanager
def new_run_folder(parent: Path, label: str) -> Iterator[Path]:
    """Create and yield a new folder in `parent`, named after the current time and `label`.

    If the name is taken, it gets the suffix -2, -3 and so on. The folder is removed on exit if
    nothing was written to it.
    """
    slug = re.sub(r"[^\w-]+", "-", label)[:60]
    name = f"{datetime.datetime.now():%Y-%m-%d-%H%M%S}-{slug}"
    if parent.exists() and not parent.is_dir():
        raise NotADirectoryError(f"{parent} is a file: give --out a folder")
    parent.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        folder = parent / (name if attempt == 1 else f"{name}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    with cleanup.always(lambda: _remove_if_empty(folder)):
        yield folder


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
