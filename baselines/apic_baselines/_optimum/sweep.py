"""The backward recursion on a lattice, in log space.

    G[k](y) = −(1/β)·log E[exp(−β·J[k+1](y + √(2·D·dt)·ξ))]
    J[k](x) = q(x)·dt + G[k](x − ∇V(x)·dt/η),          J[n] = Ψ,  F = J[0]

The average runs along one axis at a time, over nodes whose spacing follows the noise. So the
lattice needs to resolve the landscape only, however weak the noise is. Lengths here are in cells.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym._compile import kernel


class Lattice(NamedTuple):
    """A task on a lattice of d axes.

    Attributes:
        terminal: Ψ.
        running: q·dt.
        landing: where the drift takes each point, (d, …).
        price: of a move by one cell along each axis, γ·h²/(2·dt).
        nodes: their spacing on each axis, (2, d): in the last step, and in the others.
        reach: how many nodes lie to each side, (2, d).
        beta: β.
        exits: which sides are open, (d, 2). To leave by another adds `penalty`.
        penalty: more than any path that matters would pay.
        beyond: the least Ψ and q·dt outside. Who leaves by an open side pays no more than these,
            and may come back at any time and anywhere. So open sides can only lower F.
    """

    terminal: Any
    running: Any
    landing: Any
    price: Any
    nodes: Any
    reach: Any
    beta: Any
    exits: Any
    penalty: Any
    beyond: Any


@kernel("n_steps", "keep")
def sweep(lattice: Lattice, n_steps: int, keep: bool) -> tuple[Array, Array | None]:
    """J[0], and if `keep`, G for every step."""
    axes = range(lattice.terminal.ndim)
    landing, points = lattice.landing, len(lattice.terminal)
    left = jnp.stack([landing < 0, landing > points - 1], 1)
    escaped = (left & lattice.exits.reshape(*left.shape[:2], *[1] * len(axes))).any((0, 1))
    toll = jnp.where(left.any((0, 1)), lattice.penalty, 0)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array | None]:
        cost, outside = carry
        edges = [jnp.take(cost, jnp.array([0, points - 1]), axis).min() for axis in axes]
        outside = jnp.minimum(outside, jnp.stack(edges).min())
        for axis in axes:
            cost = _average(lattice, cost, outside, axis, (k < n_steps - 1).astype(jnp.int32))
        earlier = lattice.running + jnp.where(escaped, outside, interpolate(cost, landing) + toll)
        return (earlier, outside + lattice.beyond[1]), cost if keep else None

    first = lattice.terminal, lattice.beyond[0]
    (cost, _), tables = jax.lax.scan(step, first, jnp.arange(n_steps), reverse=True)
    return cost, tables


def _average(lattice: Lattice, cost: Array, outside: Array, axis: int, which: Array) -> Array:
    """The soft minimum of `cost` plus the work of a move along `axis`."""
    points, spacing = cost.shape[axis], lattice.nodes[which, axis]

    def cut(values: Array, first: Any, count: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, first, count, axis)

    low, high = (
        jnp.repeat(
            jnp.where(is_open, outside, cut(cost, at, 1) + lattice.penalty), points + 2, axis
        )
        for is_open, at in zip(lattice.exits[axis], (0, points - 1), strict=True)
    )
    padded = jnp.concatenate([low, cost, high], axis)
    cells = _cubic(*(cut(padded, i, 3 * points + 1) for i in range(4)))

    def add(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        least, mass, norm = carry
        shift = j * spacing
        whole, work = jnp.floor(shift), lattice.price[axis] * shift**2
        there = (cut(part, points + 1 + whole.astype(jnp.int32), points) for part in cells)
        value = _evaluate(*there, t=shift - whole) + work
        ratio = jnp.exp(-lattice.beta * jnp.abs(value - least))
        mass = jnp.where(value < least, mass * ratio + 1, mass + ratio)
        return jnp.minimum(value, least), mass, norm + jnp.exp(-lattice.beta * work)

    reach = lattice.reach[which, axis]
    empty = jnp.full_like(cost, jnp.inf), jnp.zeros_like(cost), jnp.zeros((), cost.dtype)
    least, mass, norm = jax.lax.fori_loop(-reach, reach + 1, add, empty)
    return least - jnp.log(mass / norm) / lattice.beta


def interpolate(values: Array, places: Array) -> Array:
    """`values` at `places` (d, …), or at the nearest edge."""
    last = len(values) - 1
    places = jnp.clip(places, 0, last)
    cell = jnp.minimum(jnp.floor(places), last - 1)
    index, t = cell.astype(jnp.int32), places - cell

    def along(fixed: tuple[Array, ...]) -> Array:
        axis = len(fixed)
        if axis == values.ndim:
            return values.at[fixed].get(mode="promise_in_bounds")
        four = (along((*fixed, jnp.clip(index[axis] + i, 0, last))) for i in range(-1, 3))
        return _evaluate(*_cubic(*four), t=t[axis])

    return along(())


def _cubic(before: Array, first: Array, second: Array, after: Array) -> tuple[Array, ...]:
    """A cell's two values and two curvatures. These are limited, so that a cliff makes no ditch."""
    bends = before - 2 * first + second, first - 2 * second + after
    limit = 3 * jnp.minimum(jnp.abs(bends[0]), jnp.abs(bends[1]))
    return first, second, *(jnp.clip(bend, -limit, limit) for bend in bends)


def _evaluate(*cell: Array, t: Array) -> Array:
    first, second, bend, next_bend = cell
    return first + t * (second - first) - t * (1 - t) / 6 * ((2 - t) * bend + (1 + t) * next_bend)
