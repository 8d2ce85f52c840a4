"""The fast form of forces that depend on distance alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from apic_gym._types import Batch


def radial_gradients(
    x: Batch,
    sources: Float[Array, "M d #B"],
    strengths: Float[Array, " M"],
    slope: Callable[[Array], Array],
) -> Batch:
    """Σ_m strengths[m] · slope(r²) · (x_i − sources[m]), where r = |x_i − sources[m]|."""

    def pull(source: Array, strength: Array) -> Array:
        offset = x - source
        return (strength * slope(jnp.sum(offset**2, -2, keepdims=True)) * offset).astype(x.dtype)

    if x.shape[-1] > 1:
        return pull(sources[:, None], strengths[:, None, None, None]).sum(0)

    # For one configuration, loop over the sources. XLA prices a loop by its body, and runs what it
    # finds cheap on the caller's thread, which saves a hand-over that outlasts the work itself.
    def add(total: Batch, source: tuple[Array, Array]) -> tuple[Batch, None]:
        return total + pull(*source), None

    return jax.lax.scan(add, jnp.zeros_like(x), (sources, strengths), unroll=2)[0]


def radial_curvatures(
    offsets: Float[Array, "M N d B"],
    shifts: Float[Array, "*#M N d B"],
    strengths: Float[Array, " M"],
    slope: Callable[[Array], Array],
) -> Batch:
    """How `radial_gradients` changes as the offsets x_i − sources[m] move along `shifts`."""
    r2 = jnp.sum(offsets**2, -2)
    slopes, bends = (
        (strengths[:, None, None] * each)[:, :, None]
        for each in jax.jvp(slope, (r2,), (jnp.full_like(r2, 2),))
    )
    along = jnp.sum(bends * offsets * shifts, -2, keepdims=True)
    # Two short sums, because XLA vectorises those and not one long sum.
    return (slopes * shifts).sum(0) + (along * offsets).sum(0)
