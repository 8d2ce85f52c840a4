"""Closed-form gradients and Hessian products of potentials that depend only on distance."""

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
    """Return the gradient of a sum of radial potentials centred on `sources`, for each particle.

    x (N, d, B) holds B configurations of N particles in d dimensions.

    For particle i it is Σ_m strengths[m] · slope(r²) · (x_i − sources[m]), where r is the length of
    that offset. `slope` is twice the derivative of the potential with respect to r².
    """

    def one_source(source: Array, strength: Array) -> Array:
        offset = space.nearest(x - source)
        return (strength * slope(short_sum(offset**2, 1))[:, None] * offset).astype(x.dtype)

    return sum_over(one_source, x, sources, strengths)


def radial_curvatures(
    offsets: Float[Array, "M N d B"],
    shifts: Float[Array, "*#M N d B"],
    strengths: Float[Array, " M"],
    slope: Callable[[Array], Array],
) -> Batch:
    """Return the Hessian-vector product (N, d, B) of a sum of M radial potentials.

    This is the directional derivative of `radial_gradients`, for B configurations of N particles.
    `offsets` holds each particle's position minus each potential's centre, and `shifts` the
    direction in which each offset changes. `strengths` weights the potentials, and `slope` is twice
    a potential's derivative with respect to the squared distance r².
    """
    # Differentiate `slope` along the shifts. Its derivative with respect to r² alone would contain
    # 1/L⁴ for a potential of range L, which overflows single precision in SI units.
    r2 = jnp.sum(offsets**2, -2)
    r2_change = 2 * jnp.sum(offsets * shifts, -2)
    slopes, slope_changes = (
        (strengths[:, None, None] * each)[:, :, None]
        for each in jax.jvp(slope, (r2,), (r2_change.astype(r2.dtype),))
    )
    # XLA vectorises these two short sums, but would not vectorise them as one long sum.
    return (slopes * shifts).sum(0) + (slope_changes * offsets).sum(0)
