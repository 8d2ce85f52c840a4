"""Sums over near pairs by cell lists, in time and memory that grow linearly.

The lists have no capacity, so they cannot overflow. In each round, every cell shows one particle
that it has not shown yet, and all particles meet those shown in the cells around them. The rounds
go on until the fullest cell is through. Cells share a hash table, so space need not be bounded.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core.spaces import Space, periods_of
from apic_gym._core.types import Positions

_FARTHEST_CELL = 2**29  # Any beyond it count as that one, so that integers do not overflow.

Term = Callable[[list[Array], Array], list[Array]]
"""From the offset along each axis and its square length, to the numbers that a pair adds."""


class _Round(NamedTuple):
    """Whether any cell shows a particle, who is still to be shown, and whom each particle meets.

    To carry this from one turn of the loop to the next keeps XLA from fusing the lookups into the
    forces, which would then not be vectorised.
    """

    is_due: Array
    waiting: Array
    others: Array  # (3ᵈ, N). A particle itself stands for nobody.


def sum_over_near(term: Term, x: Positions, cutoff: float, space: Space) -> list[Array]:
    """For each particle i, Σ term(x_i − x_j) over all others j that lie within `cutoff`."""
    count, columns = len(x), list(x.T)
    periods = jnp.asarray(periods_of(space, x.shape[1]), x.dtype)
    inverses = jnp.where(periods > 0, 1 / jnp.where(periods > 0, periods, 1), 0)
    own, around, is_distinct = _cells(*jax.lax.stop_gradient((x, cutoff, periods)))
    slots = 2 ** (2 * count - 1).bit_length()  # Twice the particles, so that few cells collide.
    particles = jnp.arange(count, dtype=jnp.int32)

    # A particle's entry is its index, under those bits of its cell that its slot does not tell.
    entries = (own // slots * (slots // 2)).astype(jnp.int32) + particles
    homes, looked_up = (own % slots).astype(jnp.int32), (around % slots).astype(jnp.int32)
    wanted = jnp.where(
        is_distinct[:, None], (around // slots * (slots // 2)).astype(jnp.int32), -slots
    )

    def shown(waiting: Array) -> _Round:
        table = jnp.full(slots, -1, jnp.int32).at[homes].max(jnp.where(waiting, entries, -1))
        j = _take(table, looked_up) - wanted
        others = jnp.where((j >= 0) & (j < count), j, particles)
        return _Round(waiting.any(), waiting & (_take(table, homes) != entries), others)

    def meet(state: tuple[_Round, list[Array]]) -> tuple[_Round, list[Array]]:
        now, totals = state

        def add(totals: list[Array], j: Array) -> tuple[list[Array], None]:
            offsets = [column - _take(column, j) for column in columns]
            offsets = [o - periods[a] * jnp.rint(o * inverses[a]) for a, o in enumerate(offsets)]
            r2 = sum(offset**2 for offset in offsets)
            is_near = (j != particles) & (r2 < cutoff**2)
            added = term(offsets, jnp.where(is_near, r2, cutoff**2))
            added = [jnp.where(is_near, each, 0).astype(x.dtype) for each in added]
            return [total + each for total, each in zip(totals, added, strict=True)], None

        totals, over = (
            jax.lax.scan(add, totals, now.others)[0],
            now._replace(is_due=jnp.array(False)),
        )
        return jax.lax.cond(now.waiting.any(), lambda: shown(now.waiting), lambda: over), totals

    # Particles that have left the finite numbers would all share a cell, and take for ever.
    is_finite = jnp.isfinite(x).all(1)
    nothing = [jnp.where(is_finite, 0, jnp.nan).astype(x.dtype) for _ in term(columns, columns[0])]
    return jax.lax.while_loop(lambda state: state[0].is_due, meet, (shown(is_finite), nothing))[1]


def _cells(x: Positions, cutoff: ArrayLike, periods: Array) -> tuple[Array, Array, Array]:
    """Each particle's cell, the 3ᵈ around it, and which of those are not another over again."""
    wraps = periods > 0
    across = jnp.clip(jnp.floor(periods / cutoff), 1, _FARTHEST_CELL)
    place = jnp.where(wraps, x * across / jnp.where(wraps, periods, 1), x / cutoff)
    cell = jnp.clip(jnp.floor(place), -_FARTHEST_CELL, _FARTHEST_CELL).astype(jnp.int32).T
    across = across.astype(jnp.int32)
    # Rows of the occupied box lie end to end, so a compact crowd has no collisions at all.
    # With odd strides, no row falls exactly on another.
    lengths = (jnp.where(wraps, across, cell.max(1) - cell.min(1) + 3) | 1).astype(jnp.uint32)
    strides = jnp.cumprod(jnp.roll(lengths, 1).at[0].set(1))
    shifts = np.array(list(itertools.product((0, 1, -1), repeat=len(cell))), np.int32)
    around = jnp.zeros((len(shifts), len(x)), jnp.uint32)
    for axis, index in enumerate(cell):
        home = jnp.where(wraps[axis], index % across[axis], index)
        moved = home + shifts[:, axis, None]
        seam = (moved < 0).astype(jnp.int32) - (moved >= across[axis])
        around += (moved + wraps[axis] * across[axis] * seam).astype(jnp.uint32) * strides[axis]
    is_repeated = wraps & (shifts % 3 >= across)
    return around[0], around, ~is_repeated.any(1)


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
