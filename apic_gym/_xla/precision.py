"""Working at either of JAX's precisions, in one process.

JAX remembers the precision at which it first met a captured NumPy array, and then fails to compile
at the other. Compiled code that holds copies lets it forget. They are made only while tracing.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def own_copy(array: Any) -> Any:
    """A copy of a NumPy array, to hand to JAX. JAX's own arrays pass as they are."""
    return array if isinstance(array, jax.Array) else np.array(array)


def call_on_copies(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function that returns one array, with copies of the arrays it captures."""
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    return jax.core.eval_jaxpr(traced.jaxpr, [own_copy(c) for c in traced.consts], *arguments)[0]


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    return jax.numpy if any(isinstance(array, jax.Array) for array in arrays) else np
