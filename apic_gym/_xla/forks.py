"""Detecting a fork after JAX has started.

JAX's threads do not survive a fork, so a child process that calls JAX would hang with no message.
"""

import os
import sys

_forked_after_start = False


def check_fork() -> None:
    """Raise if this process was forked after JAX had started, since calling JAX would then hang."""
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, as it does at an env's first reset, "
            "and JAX would hang here. Start workers with spawn: pass context='spawn' to "
            "AsyncVectorEnv, or start_method='spawn' to SubprocVecEnv"
        )


def has_started() -> bool:
    """Return whether JAX has initialised a backend.

    This reads a private attribute, because JAX's public functions would start the backend.
    """
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _after_fork() -> None:
    global _forked_after_start
    _forked_after_start = has_started()


def watch_forks() -> None:
    """Register a hook that records, in each forked child, whether JAX had already started."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_after_fork)
