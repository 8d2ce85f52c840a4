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
