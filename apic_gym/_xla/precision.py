"""Support for using JAX in both single and double precision within one process.

JAX caches the precision at which it first converted a NumPy array that a function captures, and
then fails to compile that function at the other precision. Handing JAX a fresh copy of the array
avoids the cache. The copies are made only while tracing, so compiled calls pay nothing for them.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def fresh_copy(array: Any) -> Any:
    """Return a fresh copy of a NumPy array to hand to JAX. A JAX array is returned unchanged."""
    return array if isinstance(array, jax.Array) else np.array(array)


def call_on_copies(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function with fresh copies of the NumPy arrays that it captures.

    The function must return one array. JAX caches the precision at which it first converted a
    captured array, so without the copies the function could not be compiled in both single and
    double precision.
    """
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    return jax.core.eval_jaxpr(traced.jaxpr, [fresh_copy(c) for c in traced.consts], *arguments)[0]


def array_module(*arrays: Any) -> Any:
    """Return the module `jax.numpy` if any of the arrays is a JAX array, and else `numpy`."""
    return jax.numpy if any(isinstance(array, jax.Array) for array in arrays) else np
