"""Where caches are kept, and how their size is bounded."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Return the folder that `APIC_GYM_CACHE` names, or else the user's cache folder."""
    return Path(os.environ.get("APIC_GYM_CACHE") or platformdirs.user_cache_dir("apic-gym"))


def mark_used(entry: Path) -> None:
    """Record that an entry was read just now, so that `trim` keeps it longer."""
    with contextlib.suppress(OSError):
        os.utime(entry)


def trim(entries: Iterable[Path], most_bytes: int) -> None:
    """Delete the least recently used entries, until the rest fit in `most_bytes`."""
    found = []
    for entry in entries:
        with contextlib.suppress(OSError):  # Another process may have deleted it.
            found.append((entry, entry.stat()))
    total = 0
    for entry, status in sorted(found, key=lambda pair: -pair[1].st_mtime):
        total += status.st_size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                entry.unlink()
