"""Keeping JAX's compiled code between runs. About half of a small optimum's time is compilation.

JAX has a persistent cache, but its own store writes files in place, never replaces a damaged one,
and may load code that was compiled for another processor. This module gives that cache a safer
store. The cache is a global setting, so only the commands and the tests switch it on.
"""

import contextlib
import getpass
import hashlib
import os
import platform
import re
import sys
from pathlib import Path

import jax

from apic_baselines._caches.folder import cache_folder, mark_used, trim
from apic_gym._interface import files

_MOST_BYTES = 2**30  # Several times what all the presets and all the tests compile.
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CompiledCodeStore:
    """A folder with one file for each compiled function: a SHA-256 checksum, and then the code.

    An entry that cannot be read or written only costs the time to compile it again.
    """

    def __init__(self, folder: Path, machine: str, most_bytes: int = _MOST_BYTES) -> None:
        """Stores in one folder share entries only if they have the same `machine`."""
        self._path, self._machine, self._most_bytes = folder, machine, most_bytes
        self._bytes_until_trim = 0

    def get(self, key: str) -> bytes | None:
        """Return the code stored under `key`, or None if it is missing or damaged."""
        entry = self._entry(key)
        try:
            # An entry is code that this process will run, so another user's file is not trusted.
            if sys.platform != "win32" and entry.stat().st_uid != os.getuid():
                return None
            data = entry.read_bytes()
        except OSError:
            return None
        checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum != _checksum(entry, code):
            return None
        mark_used(entry)
        return code

    def put(self, key: str, value: bytes) -> None:
        """Store code under `key`, in place of any damaged entry."""
        entry = self._entry(key)
        with contextlib.suppress(OSError):
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            with files.atomic(entry) as scratch:
                scratch.write_bytes(_checksum(entry, value) + value)
            # Listing the folder is slow, so it is trimmed only after each twentieth of its limit.
            self._bytes_until_trim -= len(value)
            if self._bytes_until_trim < 0:
                self._bytes_until_trim = self._most_bytes // 20
                trim(self._path.glob("*.xla"), self._most_bytes - self._bytes_until_trim)

    def _entry(self, key: str) -> Path:
        name = hashlib.sha256(f"{self._machine}\n{key}".encode()).hexdigest()
        return self._path / f"{name[:40]}.xla"


def keep_compiled_code() -> None:
    """Make JAX keep what it compiles in the cache folder, for the rest of this process.

    A user's own `JAX_COMPILATION_CACHE_DIR` takes precedence.
    """
    try:  # JAX has no public way to choose the store. Without this hook, nothing is cached.
        from jax._src import compilation_cache
    except ImportError:
        return
    has_own_cache = jax.config.values["jax_compilation_cache_dir"]
    if has_own_cache or not hasattr(compilation_cache, "get_file_cache"):
        return
    store = CompiledCodeStore(cache_folder() / "compiled", _machine())
    compilation_cache.get_file_cache = lambda path: (store, path)  # type: ignore[assignment,return-value]
    jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
    # The solver compiles dozens of functions that each take well under JAX's threshold of a second.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # On a GPU, XLA would otherwise keep further files in the folder, which nothing would trim.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def _checksum(entry: Path, code: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + code).digest()


def _machine() -> str:
    """Describe the user and the processor, whose instruction set the compiled code depends on."""
    try:
        about = Path("/proc/cpuinfo").read_text()
    except OSError:
        about = ""
    lines = re.findall(r"(?m)^(?:model name|flags|Features|CPU implementer|CPU part)\s*:.*", about)
    # Where the instruction set is not listed, each host keeps entries of its own.
    processor = sorted(set(lines)) or [platform.node(), platform.processor()]
    user = getpass.getuser() if sys.platform == "win32" else str(os.getuid())
    return "\n".join([user, platform.machine(), *processor])
