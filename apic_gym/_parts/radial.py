"""The fast form of forces that depend on distance alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from apic_gym._core.spaces import Space
from apic_gym._core.types import Batch
from apic_gym._xla.vectors import short_sum, sum_over


def radial_gradients(
    x: Batch,
    sources: Float[Array, "M d #B"],
    strengths: Float[Array, " M"],
    slope: Callable[[Array], Array],
    space: Space,
) -> Batch:
    """Σ_m strengths[m] · slope(r²) · (x_i − sources[m]), where r = |x_i − sources[m]|."""

    def pull(source: Array, strength: Array) -> Array:
        offset = space.nearest(x - source)
        return (strength * slope(short_sum(offset**2, 1))[:, None] * offset).astype(x.dtype)

    return sum_over(pull, x, sources, strengths)


def radial_curvatures(
    offsets: Float[Array, "M N d B"],
    shifts: Float[Array, "*#M N d B"],
    strengths: Float[Array, " M"],
    slope: Callable[[Array], Array],
) -> Batch:
    """How `radial_gradients` changes as the offsets x_i − sources[m] move along `shifts`."""
    # Differentiating along the shifts, and not by r² alone, keeps 1/range⁴ from overflowing in SI.
    r2, growth = jnp.sum(offsets**2, -2), 2 * jnp.sum(offsets * shifts, -2)
    slopes, along = (
        (strengths[:, None, None] * each)[:, :, None]
        for each in jax.jvp(slope, (r2,), (growth.astype(r2.dtype),))
    )
    # Two short sums, because XLA vectorises those and not one long sum.
    return (slopes * shifts).sum(0) + (along * offsets).sum(0)
