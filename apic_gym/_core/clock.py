"""The time of a step, rounded to single precision only once.

The plain product k·dt is rounded twice, since dt is rounded first. With dt = 0.02, step 5 would
then begin just before t = 0.1, and a cost that applies while t < 0.1 would be charged for it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core.task import Task

_HALF = 12  # Of single precision's 24 bits. A product of two numbers this short is exact.


def time_of(task: Task, k: Any) -> Array:
    """t = k·dt, for one step k or for an array of them. This is Dekker's exact product."""
    dt = jnp.asarray(task.dt)
    if dt.dtype != np.float32:
        return k * dt
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(dt), jnp.int32)
    leading = jax.lax.bitcast_convert_type(bits >> _HALF << _HALF, jnp.float32)
    trailing = (dt - leading) + dt * vars(task)["_dt_rounding"]
    k = jnp.asarray(k, jnp.float32)
    low = k % 2**_HALF
    large, small = (k - low) * leading, low * leading
    total = large + small
    lost = small - (total - large)
    return total + (lost + k * trailing)
