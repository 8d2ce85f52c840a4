"""JAX's threads do not survive a fork, and a child that waits for them hangs without a word."""

import os
import sys

_forked_after_start = False


def check_fork() -> None:
    """Raise an error where a call into JAX would hang."""
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, as it does at an env's first reset, "
            "and JAX would hang here. Start workers with spawn: pass context='spawn' to "
            "AsyncVectorEnv, or start_method='spawn' to SubprocVecEnv"
        )


def has_started() -> bool:
    """Whether JAX has. It has no public way to ask this without starting."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _after_fork() -> None:
    global _forked_after_start
    _forked_after_start = has_started()


def watch() -> None:
    """Take note of every fork from here on."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_after_fork)
