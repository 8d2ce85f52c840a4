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

    def pull(sources: Array, strengths: Array) -> Batch:
        # One array for each axis: XLA then fuses all of this into one loop over the batch.
        offsets = [x[None, :, axis] - sources[:, None, axis] for axis in range(x.shape[1])]
        weights = strengths[:, None, None] * slope(sum(offset**2 for offset in offsets))
        return jnp.stack([(weights * offset).sum(0) for offset in offsets], 1).astype(x.dtype)

    if x.shape[-1] > 1:
        return pull(sources, strengths)

    # For one configuration, loop over the sources. XLA prices a loop by its body, and runs what it
    # finds cheap on the caller's thread, which saves a hand-over that outlasts the work itself.
    def add(total: Batch, source: tuple[Array, Array]) -> tuple[Batch, None]:
        offset = x - source[0]
        weight = source[1] * slope(jnp.sum(offset**2, 1, keepdims=True))
        return total + (weight * offset).astype(x.dtype), None

    return jax.lax.scan(add, jnp.zeros_like(x), (sources, strengths), unroll=2)[0]
