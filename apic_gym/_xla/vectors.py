"""Array operations in the forms that XLA keeps in a CPU's vector registers."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._xla.kernels import tracing

LANES = 8  # Single-precision numbers in a vector.
_SHORT = 96  # Longer sums take too long to compile when written out.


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


def normal(key: Array, shape: tuple[int, ...], antithetic: bool = False) -> Array:
    """Standard normal noise. If `antithetic`, the last axis's second half mirrors its first."""
    drawn = (*shape[:-1], (shape[-1] + 1) // 2) if antithetic else shape
    # A flat array, because short axes and mirroring keep XLA from vectorising the draw.
    noise = apart(jax.random.normal(key, (math.prod(drawn),), jnp.float32)).reshape(drawn)
    if not antithetic:
        return noise
    mirrored = noise[..., None, :] * np.array([[1], [-1]], np.float32)
    return mirrored.reshape(*shape[:-1], -1)[..., : shape[-1]]


def short_sum(array: Array, axis: int = 0) -> Array:
    """`array.sum(axis)`, for a few particles, axes or wells.

    Under a user's own `jit`, XLA hands a sum to a library that first writes its operand to memory,
    which is up to 40 times slower than to write it out. Our own kernels turn that library off, and
    there the plain sum needs less scratch memory.
    """
    is_short = 0 < array.shape[axis] <= _SHORT
    return _written_out(array, axis) if is_short and tracing.get() is None else array.sum(axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _written_out(array: Array, axis: int) -> Array:
    terms = (jax.lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis]))
    return functools.reduce(operator.add, terms)


@_written_out.defjvp
def _(axis: int, arrays: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """A plain sum, since that transposes to one broadcast."""
    return _written_out(arrays[0], axis), changes[0].sum(axis)


def sum_over(term: Callable[..., Array], like: Array, *stacks: Array) -> Array:
    """Σ_m term(stack[m], …), where each term has the shape of the batch `like`."""
    if like.shape[-1] > 1 or tracing.get() is None:  # A user's `vmap` hides its batch.
        return short_sum(jax.vmap(term)(*stacks))

    # For one configuration, loop. XLA prices a loop by its body, and runs what it finds cheap on
    # the caller's thread, which saves a hand-over that outlasts the work itself.
    def add(total: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        return total + term(*rows), None

    return jax.lax.scan(add, jnp.zeros_like(like), stacks, unroll=2)[0]


@jax.custom_jvp
def inverse_sqrt(x: Array) -> Array:
    """x^(−1/2). JAX's own derivative divides by x, and XLA then stops vectorising small batches."""
    return jax.lax.rsqrt(x)


inverse_sqrt.defjvps(lambda change, inverse, _: -0.5 * inverse**3 * change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def least(array: Array, axis: int) -> Array:
    """`array.min(axis)`, with a derivative that rounding cannot spoil.

    JAX's own looks for the entries that equal the minimum. But XLA may compute an entry twice and
    round it differently each time, and the derivative is then lost.
    """
    return array.min(axis)


@least.defjvp
def _(axis: int, arrays: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    (array,), (change,) = arrays, changes
    is_least = jax.nn.one_hot(array.argmin(axis), array.shape[axis], dtype=bool, axis=axis)
    return least(array, axis), jnp.where(is_least, change, 0).sum(axis)
