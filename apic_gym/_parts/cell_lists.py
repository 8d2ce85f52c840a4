"""Sums over nearby pairs of particles, using cell lists so that time and memory grow linearly.

Space is divided into cells at least as wide as the cutoff. Cells are stored in a hash table, so
space need not be bounded. Unlike the usual cell lists, these have no fixed capacity and cannot
overflow, because the sum runs in rounds. In each round, every slot of the table selects one of its
particles that has not been selected before, and each particle adds the terms for the selected
particles in its own and the adjacent cells. The rounds end when the fullest slot is exhausted.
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

# Cell indices are clipped to this value, so that 32-bit integers do not overflow.
_MAX_CELL_INDEX = 2**29

Term = Callable[[list[Array], Array], list[Array]]
"""Maps pairs' offsets along each axis, and their squared distances, to the values to be summed."""


class _Round(NamedTuple):
    """The particles that were selected for one round of `sum_over_neighbours`.

    Particles are hashed by their cell into the slots of a table. A round selects one new particle
    from each slot, and adds its interactions with the particles around it.

    The selection is made one iteration ahead and carried in the loop state. That keeps XLA from
    fusing the table lookups into the force computation, which would then not be vectorised.

    Attributes:
        is_due: whether any particle was selected. If none was, the loop ends.
        waiting: for each particle, whether it has yet to be selected in a later round.
        partners: for each particle, the index of the selected particle in each surrounding cell,
            (3ᵈ, N). Where a cell has none, the entry is the particle's own index.
    """

    is_due: Array
    waiting: Array
    partners: Array


def sum_over_neighbours(term: Term, x: Positions, cutoff: float, space: Space) -> list[Array]:
    """For each particle i, sum `term` over all other particles j that lie within `cutoff` of it.

    `term(offsets, r2)` receives the minimum-image offsets x_i − x_j, as one array for each axis,
    and the squared distances. The result has one array (N,) for each array that `term` returns,
    with NaN for a particle whose position is not finite.

    Particles are hashed by their cell into the slots of a table. The sum runs in rounds, each of
    which selects one new particle j from every slot, so a crowded cell cannot overflow.
    """
    count, columns = len(x), list(x.T)
    periods = jnp.asarray(periods_of(space, x.shape[1]), x.dtype)
    inverses = jnp.where(periods > 0, 1 / jnp.where(periods > 0, periods, 1), 0)
    own_cell, nearby_cells, is_distinct = _assign_cells(
        *jax.lax.stop_gradient((x, cutoff, periods))
    )
    # With at least twice as many hash slots as particles, few cells share a slot.
    slots = 2 ** (2 * count - 1).bit_length()
    particles = jnp.arange(count, dtype=jnp.int32)

    # A table entry holds the particle's index in its low bits. Its high bits, the tag, are those
    # bits of the cell number that the slot does not determine. Subtracting the tag of the cell
    # being looked up therefore leaves a valid index only if the entry belongs to that cell.
    entries = (own_cell // slots * (slots // 2)).astype(jnp.int32) + particles
    own_slot = (own_cell % slots).astype(jnp.int32)
    nearby_slots = (nearby_cells % slots).astype(jnp.int32)
    nearby_tags = jnp.where(
        is_distinct[:, None], (nearby_cells // slots * (slots // 2)).astype(jnp.int32), -slots
    )

    def select(waiting: Array) -> _Round:
        """Select one waiting particle in each slot, and look up every particle's partners."""
        table = jnp.full(slots, -1, jnp.int32).at[own_slot].max(jnp.where(waiting, entries, -1))
        j = _take(table, nearby_slots) - nearby_tags
        partners = jnp.where((j >= 0) & (j < count), j, particles)
        return _Round(waiting.any(), waiting & (_take(table, own_slot) != entries), partners)

    def run_round(state: tuple[_Round, list[Array]]) -> tuple[_Round, list[Array]]:
        """Add the terms of the current round to the totals, and select the next round."""
        current, totals = state

        def add(totals: list[Array], j: Array) -> tuple[list[Array], None]:
            offsets = [column - _take(column, j) for column in columns]
            offsets = [o - periods[a] * jnp.rint(o * inverses[a]) for a, o in enumerate(offsets)]
            r2 = sum(offset**2 for offset in offsets)
            is_near = (j != particles) & (r2 < cutoff**2)
            added = term(offsets, jnp.where(is_near, r2, cutoff**2))
            added = [jnp.where(is_near, each, 0).astype(x.dtype) for each in added]
            return [total + each for total, each in zip(totals, added, strict=True)], None

        totals = jax.lax.scan(add, totals, current.partners)[0]
        finished = current._replace(is_due=jnp.array(False))
        waiting = current.waiting
        next_round = jax.lax.cond(waiting.any(), lambda: select(waiting), lambda: finished)
        return next_round, totals

    # Skip particles with infinite or NaN positions. They would all fall into one cell, and each
    # would need a round of its own.
    is_finite = jnp.isfinite(x).all(1)
    initial_totals = [
        jnp.where(is_finite, 0, jnp.nan).astype(x.dtype) for _ in term(columns, columns[0])
    ]
    first_state = select(is_finite), initial_totals
    return jax.lax.while_loop(lambda state: state[0].is_due, run_round, first_state)[1]


def _assign_cells(x: Positions, cutoff: ArrayLike, periods: Array) -> tuple[Array, Array, Array]:
    """Return the number of each particle's cell, and the numbers of the cells around it.

    The cells form a grid, and are at least `cutoff` wide. `periods` (d,) is 0 on axes that do not
    wrap.

    The results are the particles' own cells (N,), the surrounding cells including their own
    (3ᵈ, N), and a mask (3ᵈ,) of the surrounding cells that are distinct. Without the mask, a
    periodic axis with fewer than three cells would have the same cell counted twice.
    """
    wraps = periods > 0
    n_cells = jnp.clip(jnp.floor(periods / cutoff), 1, _MAX_CELL_INDEX)
    scaled = jnp.where(wraps, x * n_cells / jnp.where(wraps, periods, 1), x / cutoff)
    cell = jnp.clip(jnp.floor(scaled), -_MAX_CELL_INDEX, _MAX_CELL_INDEX).astype(jnp.int32).T
    n_cells = n_cells.astype(jnp.int32)
    # Number the cells row by row within the particles' bounding box, so that a compact cluster has
    # no hash collisions. Odd strides keep rows from mapping to exactly the same slots.
    lengths = (jnp.where(wraps, n_cells, cell.max(1) - cell.min(1) + 3) | 1).astype(jnp.uint32)
    strides = jnp.cumprod(jnp.roll(lengths, 1).at[0].set(1))
    shifts = np.array(list(itertools.product((0, 1, -1), repeat=len(cell))), np.int32)
    nearby_cells = jnp.zeros((len(shifts), len(x)), jnp.uint32)
    for axis, index in enumerate(cell):
        own = jnp.where(wraps[axis], index % n_cells[axis], index)
        adjacent = own + shifts[:, axis, None]
        wrap_direction = (adjacent < 0).astype(jnp.int32) - (adjacent >= n_cells[axis])
        wrapped = adjacent + wraps[axis] * n_cells[axis] * wrap_direction
        nearby_cells += wrapped.astype(jnp.uint32) * strides[axis]
    is_repeated = wraps & (shifts % 3 >= n_cells)
    return nearby_cells[0], nearby_cells, ~is_repeated.any(1)


def _take(array: Array, index: Array) -> Array:
    """Return array[index] without bounds checks. All indices must be valid and non-negative."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
