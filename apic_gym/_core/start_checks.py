"""Checks that start positions are valid.

They must lie on the task's surface and outside its stopping region, and the mobility must be
positive there.
"""

from typing import Any

import jax
import numpy as np

from apic_gym._core.part import Function, has_built_in_formula
from apic_gym._core.spaces import FLAT, Curved, Space, Surface
from apic_gym._core.starts import FunctionStart, Start
from apic_gym._core.terms import terms
from apic_gym._core.types import Field
from apic_gym._xla.forks import has_started

# How far a start may lie off the surface, relative to the particles' largest distance from the
# origin. Starts are often typed to three digits.
_SURFACE_TOLERANCE = 2e-3
# A user's start function is sampled this often. It is refused if every sample has already stopped.
_START_SAMPLES = 8


def check_start(
    start: Start, space: Space | None, stop: Field | None, mobility: Any, at_once: bool
) -> None:
    """Check a start distribution at its centre or, for a user's function, at a few samples.

    Running a user's function starts JAX, after which the process cannot fork. So if JAX has not
    started yet, the checks that need it are skipped, unless `at_once` is set. They are made at the
    task's first use instead.
    """
    if not (isinstance(space, Curved) or stop is not None or callable(mobility)):
        return
    leaves = jax.tree.leaves((start, space, stop, mobility))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return
    if not (at_once or has_started()):
        stop_runs_in_numpy = all(has_built_in_formula(term.core) for term in terms(stop))
        if isinstance(start, FunctionStart) or isinstance(space, Surface) or not stop_runs_in_numpy:
            return
        mobility = None
    with jax.ensure_compile_time_eval():
        if isinstance(start, FunctionStart):
            keys = jax.random.split(jax.random.key(0), _START_SAMPLES)
            x = np.array([start(key) for key in keys])
            check_positions(x, space, None, mobility)
            if stop is not None and all(_has_stopped(stop, space, each) for each in x):
                raise _already_stopped_error()
        else:
            check_positions(np.asarray(start.centre)[None], space, stop, mobility)


def check_positions(x: np.ndarray, space: Space | None, stop: Field | None, mobility: Any) -> None:
    """Check E sets of start positions, x of shape (E, N, d), against a space, stop and mobility."""
    if isinstance(space, Curved):
        batch = np.moveaxis(x, 0, -1).astype(np.float32)
        with np.errstate(all="ignore"):
            gaps = np.linalg.norm(np.asarray(space.placed(batch)) - batch, axis=1)
        tolerance = _SURFACE_TOLERANCE * (np.linalg.norm(batch, axis=1).max() or 1.0)
        for i, j in np.argwhere(~(gaps <= tolerance))[:1]:
            by = f" by {gaps[i, j]:.2g}" if np.isfinite(gaps[i, j]) else ""
            raise ValueError(f"particle {i} starts off the surface{by}: put the start on it")
    if stop is None and not callable(mobility):
        return
    for each in np.unique(x, axis=0):
        if stop is not None and _has_stopped(stop, space, each):
            raise _already_stopped_error()
        if callable(mobility):
            check_mobility(mobility, (space or FLAT).wrapped(each, -1), "at the start")


def check_mobility(mobility: Field, x: np.ndarray, where: str) -> None:
    """Check that the mobility is positive at the positions x (N, d). `where` ends the message."""
    if not (lowest := np.min(mobility(x.astype(np.float32)))) > 0:
        raise ValueError(f"mobility must be positive, but is {lowest:g} {where}")


def _has_stopped(stop: Field, space: Space | None, x: np.ndarray) -> bool:
    """Return whether the positions x (N, d) lie in the stopping region."""
    x = (space or FLAT).wrapped(x.astype(np.float32), -1)
    parts = (part.held.value if isinstance(part, Function) else part for _, part in terms(stop))
    return any(bool(part(jax.numpy.asarray(x) if has_started() else x)) for part in parts)


def _already_stopped_error() -> ValueError:
    return ValueError("stop already holds at the start: move the start out of the stopping region")
