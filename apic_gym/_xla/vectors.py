"""Array operations, written in the forms that XLA vectorises well on a CPU."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._xla.kernels import traced_style

LANES = 8  # The number of float32 values in a SIMD vector.
_MAX_UNROLLED_TERMS = 96  # Longer sums take too long to compile when unrolled.


def prevent_fusion(array: Array) -> Array:
    """Keep XLA from fusing the computation of `array` into the operations that use it.

    XLA fuses cheap operations into their users, and then often fails to vectorise the result. For
    example, fusing the read of a row into an exponential makes the exponential several times
    slower.
    """
    return jax.lax.optimization_barrier(array)


def pad_to_lanes(batch: Array) -> Array:
    """Pad the last axis to a multiple of `LANES`, the SIMD width, by repeating its last entry.

    Without padding, XLA computes the remainder one entry at a time. An axis of at most `LANES`
    entries is left as it is. The caller must drop the padding from its results.
    """
    padding = -batch.shape[-1] % LANES if batch.shape[-1] > LANES else 0
    return jnp.pad(batch, [(0, 0)] * (batch.ndim - 1) + [(0, padding)], "edge")


def read_row(rows: Array, j: Array) -> Array:
    """Return `rows[j]` for j ≥ 0, as an operation of its own that does not hinder vectorisation."""
    return prevent_fusion(
        jax.lax.dynamic_index_in_dim(rows, j, 0, False, allow_negative_indices=False)
    )


def write_row(rows: Array, j: Array, row: Array) -> Array:
    """Return `rows.at[j].set(row)` for j ≥ 0, without the handling of negative indices."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False)


def normal(key: Array, shape: tuple[int, ...], antithetic: bool = False) -> Array:
    """Draw standard normal noise in float32.

    If `antithetic`, the second half of the last axis is the negative of the first half. If that
    axis has an odd length, its middle entry has no partner.
    """
    drawn = (*shape[:-1], (shape[-1] + 1) // 2) if antithetic else shape
    # Draw a flat array, because short axes and mirroring keep XLA from vectorising the draw.
    noise = prevent_fusion(jax.random.normal(key, (math.prod(drawn),), jnp.float32)).reshape(drawn)
    if not antithetic:
        return noise
    mirrored = noise[..., None, :] * np.array([[1], [-1]], np.float32)
    return mirrored.reshape(*shape[:-1], -1)[..., : shape[-1]]


def short_sum(array: Array, axis: int = 0) -> Array:
    """Return `array.sum(axis)`, computed quickly for a short axis such as particles or wells.

    Under a user's own `jit`, XLA hands a sum to a library that first writes its operand to memory.
    That is up to 40 times slower than adding the terms one by one, so there a short sum is
    unrolled. Functions compiled with `kernel`, for which `traced_style` is set, turn that library
    off. They use the plain sum, which needs less scratch memory.
    """
    is_short = 0 < array.shape[axis] <= _MAX_UNROLLED_TERMS
    if is_short and traced_style.get() is None:
        return _unrolled_sum(array, axis)
    return array.sum(axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _unrolled_sum(array: Array, axis: int) -> Array:
    terms = (jax.lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis]))
    return functools.reduce(operator.add, terms)


@_unrolled_sum.defjvp
def _(axis: int, arrays: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Sum the tangents with a plain sum, whose transpose is a single broadcast."""
    return _unrolled_sum(arrays[0], axis), tangents[0].sum(axis)


def sum_over(term: Callable[..., Array], like: Array, *stacks: Array) -> Array:
    """Sum `term` over the rows of `stacks`: Σ_m term(stacks[0][m], stacks[1][m], …).

    Each term has the shape of the array `like`, whose last axis runs over a batch of particle
    configurations. The two branches below give the same sum, and differ only in speed.
    """
    # `traced_style` is None outside the functions that `kernel` compiles. There, a batch of one may
    # really be a large batch under the user's `vmap`.
    if like.shape[-1] > 1 or traced_style.get() is None:
        return short_sum(jax.vmap(term)(*stacks))

    # For a single configuration, use a loop. XLA estimates a loop's cost from its body alone, and
    # runs cheap programs on the caller's thread. That avoids a switch to another thread, which
    # would take longer than the computation.
    def add(total: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        return total + term(*rows), None

    return jax.lax.scan(add, jnp.zeros_like(like), stacks, unroll=2)[0]


@jax.custom_jvp
def inverse_sqrt(x: Array) -> Array:
    """Return x^(−1/2), with a derivative that needs no division.

    JAX's own derivative divides by x, and XLA then stops vectorising small batches.
    """
    return jax.lax.rsqrt(x)


inverse_sqrt.defjvps(lambda tangent, inverse, _: -0.5 * inverse**3 * tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def stable_min(array: Array, axis: int) -> Array:
    """Return `array.min(axis)`, with a derivative that is robust to rounding.

    JAX's own derivative looks for the entries that equal the minimum. But XLA may compute an entry
    twice and round it differently each time, so that none matches and the derivative is lost. This
    version selects the entry by `argmin`.
    """
    return array.min(axis)


@stable_min.defjvp
def _(axis: int, arrays: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (array,) = arrays
    (tangent,) = tangents
    is_least = jax.nn.one_hot(array.argmin(axis), array.shape[axis], dtype=bool, axis=axis)
    return stable_min(array, axis), jnp.where(is_least, tangent, 0).sum(axis)
