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

_HALF_BITS = 12  # Half of single precision's 24 bits. The product of two such halves is exact.


def time_of(task: Task, k: Any) -> Array:
    """Return the time t = k·dt at which step k begins. k may be an array of steps.

    In single precision this uses Dekker's exact product: k and dt are each split into a high and a
    low half, whose partial products need no rounding. The task's `_dt_rounding`, the relative error
    of rounding dt to single precision, is added back too.
    """
    dt = jnp.asarray(task.dt)
    if dt.dtype != np.float32:
        return k * dt
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(dt), jnp.int32)
    leading = jax.lax.bitcast_convert_type(bits >> _HALF_BITS << _HALF_BITS, jnp.float32)
    trailing = (dt - leading) + dt * vars(task)["_dt_rounding"]
    k = jnp.asarray(k, jnp.float32)
    low = k % 2**_HALF_BITS
    large, small = (k - low) * leading, low * leading
    total = large + small
    rounding_error = small - (total - large)
    return total + (rounding_error + k * trailing)
