"""Array operations that keep the loops of a tight `kernel` in a CPU's vector registers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

LANES = 8  # Single-precision numbers in a vector.


def apart(array: Array) -> Array:
    """Compute `array` in an operation of its own.

    XLA fuses cheap operations into their users, and then often fails to vectorise those. To read
    a row inside an exponential, for one, makes the exponential several times slower.
    """
    return jax.lax.optimization_barrier(array)


def fill_lanes(batch: Array) -> Array:
    """Repeat a batch's last member up to whole vectors. A remainder is computed one by one."""
    spare = -batch.shape[-1] % LANES if batch.shape[-1] > LANES else 0
    return jnp.pad(batch, [(0, 0)] * (batch.ndim - 1) + [(0, spare)], "edge")


def read_row(rows: Array, j: Array) -> Array:
    """`rows[j]`, for a j that is not negative."""
    return apart(jax.lax.dynamic_index_in_dim(rows, j, 0, False, allow_negative_indices=False))


def write_row(rows: Array, j: Array, row: Array) -> Array:
    """`rows.at[j].set(row)`, for a j that is not negative."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False)
