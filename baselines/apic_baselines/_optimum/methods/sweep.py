"""The backward recursion on a lattice, in log space.

    G[k](y) = −(1/β)·log E[exp(−β·J[k+1](y + √(2·D·dt)·ξ))]
    J[k](x) = q(x)·dt + G[k](advance(x, no kick)),    J[n] = Ψ,  F = J[0]

The average runs along one axis at a time, over nodes whose spacing follows the noise. So the
lattice needs to resolve the landscape only, however weak the noise is. Lengths here are in cells.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym._interface.xla import kernel


class Discretised(NamedTuple):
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
        terminal_beyond, running_beyond: the least Ψ and q·dt outside. Who leaves by an open side
            pays no more, and may come back at any time and anywhere. So open sides only lower F.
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
    terminal_beyond: Any
    running_beyond: Any


@kernel("n_steps", "keep", style="threaded")
def sweep(lattice: Discretised, n_steps: int, keep: bool) -> tuple[Array, Array | None]:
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
        return (earlier, outside + lattice.running_beyond), cost if keep else None

    first = lattice.terminal, lattice.terminal_beyond
    (cost, _), tables = jax.lax.scan(step, first, jnp.arange(n_steps), reverse=True)
    return cost, tables


def _average(lattice: Discretised, cost: Array, outside: Array, axis: int, which: Array) -> Array:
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
    curvatures = _curvatures(padded, axis)

    def add(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        least, mass, norm = carry
        shift = j * spacing
        whole, work = jnp.floor(shift), lattice.price[axis] * shift**2
        first, t = points + 2 + whole.astype(jnp.int32), shift - whole
        value = work
        for at, share in ((first, 1 - t), (first + 1, t)):
            value += share * (
                cut(padded, at, points) - _cubic_term(share) * cut(curvatures, at, points)
            )
        ratio = jnp.exp(-lattice.beta * jnp.abs(value - least))
        mass = jnp.where(value < least, mass * ratio + 1, mass + ratio)
        return jnp.minimum(value, least), mass, norm + jnp.exp(-lattice.beta * work)

    reach = lattice.reach[which, axis]
    empty = jnp.full_like(cost, jnp.inf), jnp.zeros_like(cost), jnp.zeros((), cost.dtype)
    least, mass, norm = jax.lax.fori_loop(-reach, reach + 1, add, empty)
    return least - jnp.log(mass / norm) / lattice.beta


def interpolate(values: Array, places: Array) -> Array:
    """`values` at `places` (d, …), or at the nearest edge: multilinear, plus cubic terms."""
    places = jnp.clip(places, 0, len(values) - 1)
    cell = jnp.minimum(jnp.floor(places), len(values) - 2)
    index, t = cell.astype(jnp.int32), places - cell
    curvatures = [_curvatures(values, axis) for axis in range(values.ndim)]
    total = jnp.zeros_like(t[0])
    for corner in itertools.product((0, 1), repeat=values.ndim):
        at = tuple(i + side for i, side in zip(index, corner, strict=True))
        shares = [each if side else 1 - each for each, side in zip(t, corner, strict=True)]
        cubic = sum(
            _cubic_term(share) * each[at] for share, each in zip(shares, curvatures, strict=True)
        )
        total += math.prod(shares) * (values[at] - cubic)
    return total


def _cubic_term(share: Array) -> Array:
    """How far a node's curvature lowers a cubic, where it has this share in a straight line."""
    return (1 - share**2) / 6


def _curvatures(values: Array, axis: int) -> Array:
    """Second differences, as far as both neighbours bear them out.

    Unchecked, a cubic dips beside a cliff or in a narrow trough, and each step deepens the dip.
    """
    rows = jnp.moveaxis(values, axis, 0)
    own = jnp.pad(jnp.diff(rows, 2, 0), [(2, 2)] + [(0, 0)] * (rows.ndim - 1), "edge")
    low, high = jnp.maximum(own[:-2], own[2:]), jnp.minimum(own[:-2], own[2:])
    return jnp.moveaxis(
        jnp.clip(own[1:-1], 3 * jnp.minimum(low, 0), 3 * jnp.maximum(high, 0)), 0, axis
    )
