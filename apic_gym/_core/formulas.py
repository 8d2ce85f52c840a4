"""Checks on the functions and parts that users write.

A user's function is only traced for its shapes and never run, so these checks do not start JAX.
"""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from apic_gym._core import checks

Role = Literal["potential or cost", "flow", "mobility", "stop"]
"""The role that a function of the positions plays in a task."""


def takes_time(function: Callable[..., Any], skipped: int = 0) -> bool:
    """Return whether `function` has a second required positional parameter, which is the time.

    The first `skipped` parameters, such as a method's `self`, are not counted.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Some built-in callables have no signature.
        return False
    required = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    return len(required) - skipped >= 2


def traced_result(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Any:
    """Trace `function` on float arrays of these shapes, and return its result's shape and dtype.

    If tracing fails, raise a ValueError that explains how to write a function for JAX.
    """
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
    """Raise ValueError unless a user's function returns what its `role` in the task requires.

    The function is traced on positions of `shape`, and also on a scalar time if `is_timed`. A flow
    or a mobility must return the shape of the positions, and a potential or a cost must return a
    scalar. A stop, the condition that ends an episode, must return a boolean scalar. The messages
    say "it", because the caller puts the argument's name in front.
    """
    time_shapes = [()] if is_timed else []
    result = traced_result(function, shape, *time_shapes)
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
    """Check that the fields of a user's `Part` subclass are numbers that fit in single precision.

    They must be, because JAX passes every field that is not declared static into compiled code as
    an array. Fields that are JAX arrays already are not checked.
    """
    for path, leaf in jax.tree.leaves_with_path(part):
        if isinstance(leaf, jax.Array):
            continue
        name, values = f"{type(part).__name__}{jax.tree_util.keystr(path)}", np.asarray(leaf)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} is no number: declare it with equinox.field(static=True)")
        checks.single_precision(name, values)
