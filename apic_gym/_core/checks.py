"""Checks on the numbers that users pass in.

Most take the argument's `name`, which the error message quotes. None of them starts JAX, so a
process can still fork afterwards.
"""

import importlib
import math
import numbers
from decimal import Decimal
from types import ModuleType
from typing import Any, Literal

import jax
import numpy as np

from apic_gym._core.errors import DivergenceError
from apic_gym._core.machine import memory_bytes
from apic_gym._io import limits

Sign = Literal["any", "positive", "non-negative"]

# A coordinate beyond this counts as diverged, which also gives the observations finite bounds.
POSITION_LIMIT = 1e8
# The range of single precision. Compiled code treats the subnormal numbers below it as 0.
_SMALLEST, _LARGEST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)


def number(name: str, value: Any, sign: Sign = "any") -> float:
    """Check that `value` is a finite number of the given sign, and return it as a float.

    A JAX tracer is returned unchecked, so that parameters can be differentiated. A value of the
    wrong type, including a bool, raises TypeError, and a number out of range raises ValueError.
    `name` is the argument's name in those messages.
    """
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {_short_repr(value)}")
    return float(array(name, value, sign=sign))


def flag(name: str, value: Any) -> bool:
    """Check that `value` is a boolean, and not just any value that counts as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, but is {_short_repr(value)}")
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """Check that `value` is an integer of at least `least`, and return it as an int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"{name} must be a whole number, {least} or more, but is {_short_repr(value)}"
        )
    return int(value)


def memory(amount: int, what: str, bytes_each: int, remedy: str) -> None:
    """Raise if `amount` items of `bytes_each` bytes cannot fit in this machine's memory.

    The message calls the items `what` and ends with `remedy`. `bytes_each` must be a lower bound,
    so that nothing is refused that could have run.
    """
    if amount * bytes_each > (size := memory_bytes()):
        shown = f"{amount:,}" if amount < 10**15 else "so many"
        raise ValueError(
            f"{shown} {what} cannot fit in memory: each needs at least {bytes_each:,} bytes, so "
            f"the {size / 1e9:,.1f} GB here hold at most {size // bytes_each:,}: {remedy}"
        )


def array(name: str, value: Any, ndim: tuple[int, ...] = (0,), sign: Sign = "any") -> np.ndarray:
    """Check that `value` holds finite numbers, and return a read-only float64 copy.

    `ndim` lists the numbers of axes that are allowed: (0, 1) accepts a number or a list, for
    example. The numbers must not overflow in the simulator's single precision. They may be so small
    that they round to 0 there, unless `sign` requires them to be positive. A failed check raises a
    ValueError that calls the argument `name`. A JAX tracer is returned unchecked.
    """
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    try:
        given = np.asarray(value)
        # NumPy keeps an integer of more than 64 bits as an object.
        has_big_ints = given.dtype == object and all(type(x) in (int, float) for x in given.flat)
        if given.dtype.kind not in "iuf" and not has_big_ints:
            raise TypeError
        result = np.array(given, dtype=np.float64)
    except OverflowError:
        raise _range_error(name, max(given.flat, key=abs)) from None
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold numbers only, in rows of equal length, but is {_short_repr(value)}"
        ) from None
    if result.ndim not in ndim or result.size == 0:
        forms = ("a number", "a list of numbers", "a list of points, one row for each")
        wanted = " or ".join(forms[n] for n in ndim)
        raise ValueError(f"{name} must be {wanted}, but has shape {result.shape}")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    lowest = result.min()
    if (sign == "positive" and lowest <= 0) or (sign == "non-negative" and lowest < 0):
        wanted = "positive" if sign == "positive" else "zero or positive"
        raise ValueError(f"{name} must be {wanted}, but is {lowest:g}")
    single_precision(name, result)
    if sign == "positive" and lowest < _SMALLEST:
        raise _range_error(name, lowest)
    result.flags.writeable = False
    return result


def single_precision(name: str, values: np.ndarray) -> None:
    """Check that no finite number among `values` would overflow in the simulator."""
    with np.errstate(over="ignore"):
        overflows = np.isfinite(values) & np.isinf(values.astype(np.float32))
    if overflows.any():
        raise _range_error(name, values[overflows][0])


def point_shape(name: str, value: np.ndarray, shape: tuple[int, ...]) -> None:
    """Check that `value` is a number, one point, or a point for each particle of `shape` (N, d)."""
    if value.shape not in ((), shape[1:], (1, *shape[1:]), shape):
        raise ValueError(
            f"{name} has shape {value.shape}, but the task has {shape[0]} particles in "
            f"{shape[1]} dimensions: give shape {shape[1:]} or {shape}"
        )


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Check that `value` broadcasts to `shape`, the shape (N, d) of the positions."""
    sizes = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > 2 or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} has shape {value.shape}, but the task has {shape[0]} particles in {shape[1]} "
            f"dimensions: give shape {shape[1:]}, {(shape[0], 1)} or {shape}"
        )


def indices(name: str, value: Any) -> tuple[int, ...]:
    """Check that `value` is one zero-based index or a list of distinct ones, and return a tuple."""
    numbers = np.atleast_1d(array(name, value, (0, 1), "non-negative"))
    if np.any(numbers % 1) or numbers.max() >= 2**31 or len(set(numbers)) < len(numbers):
        raise ValueError(f"{name} must be distinct whole numbers, but is {_short_repr(value)}")
    return tuple(map(int, numbers))


def indices_in_range(name: str, chosen: tuple[int, ...], count: int) -> None:
    """Check that all the `chosen` indices are below `count`."""
    if max(chosen) >= count:
        raise ValueError(f"{name} names {max(chosen)}, but there are {count}, which count from 0")


def finite_array(name: str, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """Return `value` as an array, after checking that it is finite and has one of `shapes`.

    The array keeps its dtype, and may share its memory with `value`. An error message calls the
    argument `name`, and mentions only the first of `shapes`.
    """
    try:
        given = np.asarray(value)
    except ValueError:  # Rows of unequal length. The next check refuses the stand-in.
        given = np.asarray(None)
    if given.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be an array of numbers of shape {shapes[0]}")
    if given.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[0]}, but has shape {given.shape}")
    if not np.isfinite(given).all():
        raise ValueError(f"{name} holds NaN or infinity: pass finite numbers only")
    return given


def start(positions: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """Check the shape and the range of start positions, and return them as float32."""
    x = finite_array("the array of start positions", positions, *shapes)
    if np.abs(x).max() >= POSITION_LIMIT:
        raise ValueError(f"start positions must lie within ±{POSITION_LIMIT:g}: rescale the task")
    return x.astype(np.float32)


def whole_steps(horizon: float, dt: float) -> int:
    """Return the number of time steps, horizon / dt.

    Raise ValueError unless that is a whole number, up to single-precision rounding, and below 2²⁴.
    Raise TypeError for a JAX tracer, because the number of steps sets the shapes of arrays.
    """
    if isinstance(horizon, jax.core.Tracer) or isinstance(dt, jax.core.Tracer):
        raise TypeError(
            "the number of steps must be known when JAX traces: give horizon and dt together, "
            "both as plain numbers"
        )
    ratio = horizon / dt
    if not ratio < 2**24:  # Beyond this, a float32 observation cannot tell the steps apart.
        raise ValueError(f"horizon / dt is {ratio:.3g} steps, over the limit of 2²⁴: raise dt")
    steps = max(round(ratio), 1)
    if not math.isclose(ratio, steps, rel_tol=2e-7):  # Two roundings in single precision.
        raise ValueError(
            f"horizon = {horizon:g} is no multiple of dt = {dt:g}: "
            f"use horizon = {steps * dt:.10g} or dt = {horizon / steps:.10g}"
        )
    return steps


def divergence_error(dt: float, where: str) -> DivergenceError:
    """Build the error for a simulation that diverged. `where` is a phrase such as "at step 3"."""
    return DivergenceError(
        f"the simulation diverged {where}: try a smaller dt than {dt:g}, and check that the "
        "potential, its gradient and the costs are finite wherever the particles go"
    )


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, the error names the pip extra to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is missing: it comes with the '{extra}' extra. "
            f'In the apic-gym folder, run: pip install ".[{extra}]"',
            name=error.name,
        ) from None


def at_most(what: str, amount: float, limit: int, remedy: str) -> None:
    """Raise ValueError if there are more than `limit` of `what`. The message gives the `remedy`."""
    limits.check(what, amount, limit, remedy)


def _range_error(name: str, value: float) -> ValueError:
    """Build the error for a number that is too large or too small for single precision."""
    shown = f"{float(value):g}" if abs(value) < 1e308 else f"{Decimal(int(value)):.0e}"
    return ValueError(
        f"{name} holds {shown}, but the simulator works in single precision, which holds sizes "
        f"from {_SMALLEST:.1e} to {_LARGEST:.1e}: use units in which it is nearer to 1"
    )


def _short_repr(value: Any) -> str:
    """Return the `repr` of `value` on one line of at most 60 characters."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
