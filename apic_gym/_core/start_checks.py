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
    """Raise ValueError if a distribution of start positions does not suit the task.

    The start must lie on the `space` if that is a curved surface, lie outside the stopping region
    `stop`, and have a positive `mobility`. A built-in distribution is checked at its centre. A
    user's function is checked at a few samples, and `stop` refuses it only if it holds at all of
    them. Nothing is checked while JAX traces the arguments.

    Running a user's function starts JAX, after which the process cannot fork. So if JAX has not
    started yet, the checks that need it are skipped, unless `at_once` is set. The task's first use
    calls this function again with `at_once`.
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
        mobility = None  # Evaluating it would start JAX, so check only the rest.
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
    """Raise ValueError unless each of E sets of start positions, x of shape (E, N, d), is valid.

    The particles must lie on the `space` if that is a curved surface, and outside the stopping
    region `stop`. The `mobility` must be positive there, which is checked only if it is a function.
    """
    if isinstance(space, Curved):
        batch = np.moveaxis(x, 0, -1).astype(np.float32)
        with np.errstate(all="ignore"):
            gaps = np.linalg.norm(np.asarray(space.placed(batch)) - batch, axis=1)
        tolerance = _SURFACE_TOLERANCE * (np.linalg.norm(batch, axis=1).max() or 1.0)
        off_surface = np.argwhere(~(gaps <= tolerance))  # A gap of NaN counts as off, too.
        if len(off_surface):
            i, j = off_surface[0]  # The particle, and the set of positions.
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
    lowest = np.min(mobility(x.astype(np.float32)))
    if not lowest > 0:  # NaN fails too.
        raise ValueError(f"mobility must be positive, but is {lowest:g} {where}")


def _has_stopped(stop: Field, space: Space | None, x: np.ndarray) -> bool:
    """Return whether the positions x (N, d) lie in the stopping region."""
    x = (space or FLAT).wrapped(x.astype(np.float32), -1)
    # A user's function is unwrapped and called directly, because its wrapper would start JAX.
    parts = (part.held.value if isinstance(part, Function) else part for _, part in terms(stop))
    return any(bool(part(jax.numpy.asarray(x) if has_started() else x)) for part in parts)


def _already_stopped_error() -> ValueError:
    return ValueError("stop already holds at the start: move the start out of the stopping region")
