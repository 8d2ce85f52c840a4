"""An upper bound on the memory that this process can use."""

import contextlib
import functools
import os
import sys
from pathlib import Path

_FALLBACK_BYTES = 512 * 10**9  # If the system reports no size, assume more than a workstation has.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def memory_bytes() -> int:
    """Return the physical memory, or the limit of the container or the process if that is lower.

    The result is in bytes. If the system reports no size, as on Windows, it is 512 GB.
    """
    sizes = []
    if sys.platform != "win32":
        import resource

        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # As set by `ulimit -v`.
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # The file holds "max" if there is no limit.
            sizes.append(int(Path(path).read_bytes()))
    return min((size for size in sizes if size > 0), default=_FALLBACK_BYTES)
