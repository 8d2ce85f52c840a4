"""Looking at users' own code. It is only traced, which starts no computation."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from apic_gym._core import checks

Role = Literal["potential or cost", "flow", "mobility", "stop"]
"""What a function of the positions is for."""


def takes_time(function: Callable[..., Any], skipped: int = 0) -> bool:
    """Whether it has a second required parameter, after any that are `skipped`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Some built-in callables have no signature.
        return False
    required = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    return len(required) - skipped >= 2


def traced_result(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Any:
    """The shape and the type of what it returns, for arrays of these shapes."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    try:
        arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        return jax.eval_shape(lambda *arguments: function(*arguments), *arguments)
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"it fails on positions of shape {shapes[0]}. Write it with jax.numpy, and "
            f"jnp.where in place of if ({type(error).__name__}: {cause})"
        ) from error


def check_formula(
    function: Callable[..., Any], shape: tuple[int, ...], role: Role, is_timed: bool
) -> None:
    """Check that it returns what its role asks for."""
    result = traced_result(function, shape, *[()] * is_timed)
    found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
    if role in ("flow", "mobility"):
        if getattr(result, "shape", None) != shape:
            raise ValueError(
                f"it must return shape {shape}, with an entry for each coordinate of each "
                f"particle, but returns {found}"
            )
    elif getattr(result, "shape", None) != ():
        remedy = "use jnp.all or jnp.any" if role == "stop" else "sum over particles"
        raise ValueError(f"it must return a scalar, but returns {found}: {remedy}")
    elif role == "stop" and result.dtype != bool:
        raise ValueError(f"it must return a boolean, but returns {result.dtype}: use a comparison")


def check_numbers(part: Any) -> None:
    """JAX takes a part's fields as data, so they must be numbers that the simulator can hold."""
    for path, leaf in jax.tree.leaves_with_path(part):
        if isinstance(leaf, jax.Array):
            continue
        name, values = f"{type(part).__name__}{jax.tree_util.keystr(path)}", np.asarray(leaf)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} is no number: declare it with equinox.field(static=True)")
        checks.single_precision(name, values)
