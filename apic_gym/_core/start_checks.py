"""Whether particles can start at some positions: on the surface, mobile, and not yet stopped."""

from typing import Any

import jax
import numpy as np

from apic_gym._core.fields import terms
from apic_gym._core.part import Function
from apic_gym._core.spaces import FLAT, Curved, Space, Surface
from apic_gym._core.starts import FunctionStart, Start
from apic_gym._core.types import Field
from apic_gym._xla.forks import has_started

_OFF_SURFACE = 2e-3  # Of the distance from the origin. Starts are often typed to three digits.
_DRAWS = 8  # From a user's function. If all have stopped, so has the start.


def check_start(
    start: Start, space: Space | None, stop: Field | None, mobility: Any, at_once: bool
) -> None:
    """Check its centre, or a few draws.

    To run a user's function starts JAX, after which a process cannot fork. So unless `at_once`,
    that waits for the task's first use, if JAX has not started yet.
    """
    if not (isinstance(space, Curved) or stop is not None or callable(mobility)):
        return
    leaves = jax.tree.leaves((start, space, stop, mobility))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return
    if not (at_once or has_started()):
        is_ours = all(part._runs_in_numpy for _, part in terms(stop))
        if isinstance(start, FunctionStart) or isinstance(space, Surface) or not is_ours:
            return
        mobility = None
    with jax.ensure_compile_time_eval():
        if isinstance(start, FunctionStart):
            x = np.array([start(key) for key in jax.random.split(jax.random.key(0), _DRAWS)])
            check_positions(x, space, None, mobility)
            if stop is not None and all(_has_stopped(stop, space, each) for each in x):
                raise _stopped()
        else:
            check_positions(np.asarray(start.centre)[None], space, stop, mobility)


def check_positions(x: np.ndarray, space: Space | None, stop: Field | None, mobility: Any) -> None:
    """Check each of some starts (E, N, d)."""
    if isinstance(space, Curved):
        batch = np.moveaxis(x, 0, -1).astype(np.float32)
        with np.errstate(all="ignore"):
            gaps = np.linalg.norm(np.asarray(space.placed(batch)) - batch, axis=1)
        room = _OFF_SURFACE * (np.linalg.norm(batch, axis=1).max() or 1.0)
        for i, j in np.argwhere(~(gaps <= room))[:1]:
            by = f" by {gaps[i, j]:.2g}" if np.isfinite(gaps[i, j]) else ""
            raise ValueError(f"particle {i} starts off the surface{by}: put the start on it")
    for each in np.unique(x, axis=0) if stop is not None or callable(mobility) else ():
        if stop is not None and _has_stopped(stop, space, each):
            raise _stopped()
        if callable(mobility):
            check_mobility(mobility, (space or FLAT).wrapped(each, -1), "at the start")


def check_mobility(mobility: Field, x: np.ndarray, where: str) -> None:
    """Check it at positions (N, d)."""
    if not (lowest := np.min(mobility(x.astype(np.float32)))) > 0:
        raise ValueError(f"mobility must be positive, but is {lowest:g} {where}")


def _has_stopped(stop: Field, space: Space | None, x: np.ndarray) -> bool:
    x = (space or FLAT).wrapped(x.astype(np.float32), -1)
    parts = (part.held.value if isinstance(part, Function) else part for _, part in terms(stop))
    return any(bool(part(jax.numpy.asarray(x) if has_started() else x)) for part in parts)


def _stopped() -> ValueError:
    return ValueError("stop already holds at the start: move the start out of the stopping region")
