"""The backward recursion on a lattice, in log space.

    G[k](y) = −(1/β)·log E[exp(−β·J[k+1](y + √(2·D·μ·dt)·ξ))]
    J[k](x) = q(x)·dt + G[k](advance(x, no kick)),    J[n] = Ψ,  F = J[0]

Where the task stops, Ψ takes the place of J[k+1]. A policy cannot narrow the noise, as the optimal
paths do. Its least expected cost obeys the same recursion, but with Bellman's

    G[k](y) = min over u of γ/2·|u|²·dt + E[J[k+1](y + √μ·u·dt + √(2·D·μ·dt)·ξ)]

The average runs along one axis at a time, over nodes whose spacing follows the noise. So the
lattice needs to resolve the landscape only, however weak the noise is. Lengths here are in cells.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_gym import Task
from apic_gym._interface import displacement, time_of, values
from apic_gym._interface.xla import kernel

HUGE = 1e25  # Stands for a cost that is not finite, and leaves room for sums in single precision.
_SEAM = 4  # Cells that are repeated beyond a periodic end, for the curvatures there.


class Axes(NamedTuple):
    """For each axis, whether it is periodic and whether it is driven."""

    wraps: tuple[bool, ...]
    driven: tuple[bool, ...]


class Steady(NamedTuple):
    """q·dt at each point, and where the drift takes it, (d, …)."""

    running: Any
    landing: Any

    def at(self, k: Array) -> "Steady":
        """At step k."""
        return self


class Changing(NamedTuple):
    """A task that depends on time, the points, their spacing, and the q to count from (n,)."""

    task: Task
    points: Any
    spacing: Any
    least: Any

    def at(self, k: Array) -> Steady:
        """At step k. A place where something is not finite is too costly to visit."""
        task, shape = self.task, self.points.shape[2:]
        x, t = self.points.reshape(*task.shape, -1), time_of(task, k)
        cells = displacement(task, t, x, 0.0).reshape(len(shape), -1) / self.spacing[:, None]
        running = values(task.running_cost, x, t) - self.least[k]
        sound = jnp.isfinite(cells).all(0) & (running < HUGE)
        landing = jnp.indices(shape) + jnp.where(sound, cells, 0).reshape(-1, *shape)
        return Steady(task.dt * jnp.where(sound, running, HUGE).reshape(shape), landing)


class Discretised(NamedTuple):
    """A task on a lattice of d axes.

    Attributes:
        terminal: Ψ.
        steps: q·dt and where the drift takes each point, or else how to get them at each step.
        stopping: the share of each cell in which the task stops, if it can.
        forgone: for each step, the sum of the q·dt ≤ 0 that the later steps count from. A path
            that stops does not earn it.
        price: of a move by one cell along each axis, γ·h²/(2·μ·dt).
        nodes: their spacing on each axis, (2, d): in the last step, and in the others.
        reach: how many nodes lie to each side, (2, d).
        beta: β.
        exits: which sides are open, (d, 2). To leave by another adds `penalty`.
        penalty: more than any path that matters would pay.
        terminal_beyond, running_beyond: the least Ψ outside, and the least q·dt there at each step.
            A path that leaves by an open side pays no more than these, and may come back at any
            time and anywhere. So open sides only lower F.
    """

    terminal: Any
    steps: "Steady | Changing"
    stopping: Any
    forgone: Any
    price: Any
    nodes: Any
    reach: Any
    beta: Any
    exits: Any
    penalty: Any
    terminal_beyond: Any
    running_beyond: Any


class Noise(NamedTuple):
    """The nodes of a plain average over the noise: their spacing and reach, as in `Discretised`."""

    nodes: Any
    reach: Any


Shifted = Callable[[Array], Array]
"""From a number of cells to the costs that far along an axis from each point."""


@kernel("axes", "n_steps", "stride", style="threaded")
def sweep(lattice: Discretised, axes: Axes, n_steps: int, stride: int) -> tuple[Array, Array]:
    """J[0], and G at every `stride`th step, or at none if that is 0."""

    def blend(stopped: Array, going: Array) -> Array:
        return _soft_blend(lattice.stopping, stopped, going, lattice.beta)

    def over_kicks(cost: Array, outside: Array, which: Array) -> Array:
        for axis in _driven(axes):
            shifted = _shifter(lattice, cost, outside, axis, axes.wraps[axis])
            cost = _soft_minimum(lattice, shifted, cost, axis, which)
        return cost

    return _backward(lattice, axes, n_steps, stride, blend, over_kicks)


@kernel("axes", "n_steps", "stride", style="threaded")
def policy_sweep(
    lattice: Discretised, noise: Noise, cap: Array, axes: Axes, n_steps: int, stride: int
) -> Array:
    """Bellman's G at every `stride`th step. Costs above `cap` count as that."""

    def blend(stopped: Array, going: Array) -> Array:
        stopped, going = jnp.minimum(stopped, cap), jnp.minimum(going, cap)
        return lattice.stopping * stopped + (1 - lattice.stopping) * going

    def over_kicks(cost: Array, outside: Array, which: Array) -> Array:
        cost = jnp.minimum(cost, cap)
        for axis in _driven(axes):
            shifted = _shifter(lattice, cost, outside, axis, axes.wraps[axis])
            cost = _mean(lattice, noise, shifted, cost, axis, which)
        for axis in _driven(axes):
            shifted = _shifter(lattice, cost, outside, axis, axes.wraps[axis])
            cost = _minimum(lattice, shifted, cost, axis, which, axes.wraps)
        return cost

    return _backward(lattice, axes, n_steps, stride, blend, over_kicks)[1]


def _backward(
    lattice: Discretised,
    axes: Axes,
    n_steps: int,
    stride: int,
    blend: Callable[[Array, Array], Array],
    over_kicks: Callable[[Array, Array, Array], Array],
) -> tuple[Array, Array]:
    """The recursion. `blend` prices cells that have partly stopped, and `over_kicks` gives G."""
    points, ends = len(lattice.terminal), [a for a, wraps in enumerate(axes.wraps) if not wraps]

    def step(carry: tuple[Array, Array, Array], k: Array) -> tuple[Any, None]:
        cost, outside, tables = carry
        if lattice.stopping is not None:
            cost = blend(lattice.terminal - lattice.forgone[k], cost)
            outside = jnp.minimum(outside, lattice.terminal_beyond - lattice.forgone[k])
        for axis in ends:
            outside = jnp.minimum(outside, jnp.take(cost, jnp.array([0, points - 1]), axis).min())
        cost = over_kicks(cost, outside, (k < n_steps - 1).astype(jnp.int32))
        running, landing = lattice.steps.at(k)
        onward = landed = interpolate(cost, landing, axes.wraps)
        sides = [(landing[a] < 0, landing[a] > points - 1) for a in ends]
        if ends:
            left = jnp.stack([jnp.stack(pair) for pair in sides])
            is_open = lattice.exits[jnp.array(ends)].reshape(-1, 2, *[1] * cost.ndim)
            toll = jnp.where(left.any((0, 1)), lattice.penalty, 0)
            onward = jnp.where((left & is_open).any((0, 1)), outside, landed + toll)
        tables = tables.at[k // stride].set(cost) if stride else tables
        return (running + onward, outside + lattice.running_beyond[k], tables), None

    rows = -(-n_steps // stride) if stride else 0
    tables = jnp.zeros((rows, *lattice.terminal.shape), jnp.float32)
    first = lattice.terminal, lattice.terminal_beyond, tables
    (cost, _, tables), _ = jax.lax.scan(step, first, jnp.arange(n_steps), reverse=True)
    return cost, tables


def _driven(axes: Axes) -> list[int]:
    return [axis for axis, is_driven in enumerate(axes.driven) if is_driven]


def _soft_blend(share: Array, stopped: Array, going: Array, beta: Array) -> Array:
    """The cost of a cell of which a share has stopped. What adds up is exp(−β·cost)."""
    least = jnp.minimum(stopped, going)
    mass = share * jnp.exp(beta * (least - stopped)) + (1 - share) * jnp.exp(beta * (least - going))
    return jnp.select([share == 0, share == 1], [going, stopped], least - jnp.log(mass) / beta)


def _shifter(lattice: Discretised, cost: Array, outside: Array, axis: int, wraps: bool) -> Shifted:
    """Reads `cost` at any shift along `axis`, by cubic interpolation."""
    points = cost.shape[axis]

    def cut(values: Array, first: Any, count: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, first, count, axis)

    low, high = (
        jnp.repeat(
            jnp.where(is_open, outside, cut(cost, at, 1) + lattice.penalty), points + 2, axis
        )
        for is_open, at in zip(lattice.exits[axis], (0, points - 1), strict=True)
    )
    padded = _wrapped(cost, axis, points + 2) if wraps else jnp.concatenate([low, cost, high], axis)
    curvatures = _curvatures(padded, axis)

    def shifted(shift: Array) -> Array:
        whole = jnp.floor(shift).astype(jnp.int32)
        first = points + 2 + (whole % points if wraps else jnp.clip(whole, -points, points))
        t, value = shift - whole, jnp.zeros_like(cost)
        for at, share in ((first, 1 - t), (first + 1, t)):
            value += share * (
                cut(padded, at, points) - _cubic_term(share) * cut(curvatures, at, points)
            )
        return value

    return shifted


def _soft_minimum(
    lattice: Discretised, shifted: Shifted, like: Array, axis: int, which: Array
) -> Array:
    """Of the cost plus the work of a move along `axis`."""

    def add(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        least, mass, norm = carry
        shift = j * lattice.nodes[which, axis]
        work = lattice.price[axis] * shift**2
        value = work + shifted(shift)
        ratio = jnp.exp(-lattice.beta * jnp.abs(value - least))
        mass = jnp.where(value < least, mass * ratio + 1, mass + ratio)
        return jnp.minimum(value, least), mass, norm + jnp.exp(-lattice.beta * work)

    reach = lattice.reach[which, axis]
    empty = jnp.full_like(like, jnp.inf), jnp.zeros_like(like), jnp.zeros((), like.dtype)
    least, mass, norm = jax.lax.fori_loop(-reach, reach + 1, add, empty)
    return least - jnp.log(mass / norm) / lattice.beta


def _mean(
    lattice: Discretised, noise: Noise, shifted: Shifted, like: Array, axis: int, which: Array
) -> Array:
    """Of the cost, over the noise along `axis`."""

    def add(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = j * noise.nodes[which, axis]
        density = jnp.exp(-lattice.beta * lattice.price[axis] * shift**2)
        return carry[0] + density * shifted(shift), carry[1] + density

    reach, empty = noise.reach[which, axis], (jnp.zeros_like(like), jnp.zeros((), like.dtype))
    total, norm = jax.lax.fori_loop(-reach, reach + 1, add, empty)
    return total / norm


def _minimum(
    lattice: Discretised,
    shifted: Shifted,
    cost: Array,
    axis: int,
    which: Array,
    wraps: tuple[bool, ...],
) -> Array:
    """Of the cost plus the work of a move along `axis`: at the nodes, and then between them."""
    spacing, price = lattice.nodes[which, axis], lattice.price[axis]

    def add(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        least, best = carry
        value = price * (j * spacing) ** 2 + shifted(j * spacing)
        return jnp.minimum(value, least), jnp.where(value < least, j * spacing, best)

    def value_at(shifts: Array) -> Array:
        places = jnp.indices(cost.shape, cost.dtype).at[axis].add(shifts)
        return price * shifts**2 + interpolate(cost, places, wraps)

    reach, empty = lattice.reach[which, axis], (jnp.full_like(cost, jnp.inf), jnp.zeros_like(cost))
    least, best = jax.lax.fori_loop(-reach, reach + 1, add, empty)
    # Try the vertex of the parabola through the best node and its two neighbours.
    before, after = value_at(best - spacing), value_at(best + spacing)
    vertex = jnp.clip(jnp.nan_to_num((before - after) / (2 * (before + after - 2 * least))), -1, 1)
    return jnp.minimum(least, value_at(best + spacing * vertex))


def _wrapped(values: Array, axis: int, margin: int) -> Array:
    return jnp.pad(values, [(margin * (a == axis),) * 2 for a in range(values.ndim)], "wrap")


def interpolate(values: Array, places: Array, wraps: tuple[bool, ...]) -> Array:
    """`values` at `places` (d, …), or at the nearest edge: multilinear, plus cubic terms."""
    points, rows, cells = len(values), [], []
    for axis, place in enumerate(places):
        if wraps[axis]:
            values, place = _wrapped(values, axis, _SEAM), place % points + _SEAM
        rows.append(jnp.clip(place, 0, values.shape[axis] - 1))
        cells.append(jnp.minimum(jnp.floor(rows[-1]), values.shape[axis] - 2))
    places, cell = jnp.stack(rows), jnp.stack(cells)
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
