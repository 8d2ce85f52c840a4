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


def call_on_copies(function: Callable[[Any], Any], argument: Any) -> Any:
    """Call a user's function that returns one array, with copies of the arrays it captures."""
    traced = jax.make_jaxpr(lambda argument: function(argument))(argument)
    return jax.core.eval_jaxpr(traced.jaxpr, [own_copy(c) for c in traced.consts], argument)[0]
