"""What a network is told of its task: which units are alike or linked, and the sizes of things."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from apic_baselines._optimum.guides.base import Sample
from apic_baselines._optimum.guides.symmetry import Symmetries, signature, symmetries_of
from apic_baselines._optimum.learning.settings import NetworkSettings
from apic_baselines._optimum.model import Model, finite, nearest

_MOST_UNITS = 64  # Beyond this, to look at all pairs of units takes too long.
_PROBES = 8  # Positions on typical paths, at which units are compared.
_ROUNDING = 1e-4  # Of a field's change when two like units trade places.


class Structure(eqx.Module):
    """A task as U units of equal dimension: particles, or else single coordinates.

    Attributes:
        kinds: 1 where a unit is of a kind, (U, kinds). Units of one kind can trade places, or
            are the links of a long, uniform chain.
        links: the weights of each unit's neighbours, (ranges, U, U), unless it has none or all.
        box: the corners of the region in which units move, (2, dimension, 1, 1).
        length, gap, speed: the typical size of positions, of offsets between units and of controls.
        clock: features of the time, for each step.
        periods: of each unit's coordinates, (dimension, U, 1), as in `Model`.
    """

    kinds: np.ndarray
    links: np.ndarray | None
    box: np.ndarray
    length: float
    gap: float
    speed: float
    clock: np.ndarray
    periods: np.ndarray | None


def structure_of(
    model: Model,
    typical: Sequence[Sample],
    rng: np.random.Generator,
    settings: NetworkSettings,
) -> tuple[Structure, Symmetries | None]:
    """From the cheaper half of each sample, whose paths go where the optimal ones might."""
    task = model.task
    # Beyond three dimensions there is no particle to speak of, so each coordinate is a unit.
    units = task.shape[0] if task.shape[1] <= 3 else model.size
    halves = [(each, np.argsort(each.costs)[: len(each.costs) // 2 + 1]) for each in typical]
    x = finite(np.concatenate([each.paths[half] for each, half in halves], dtype=float))
    u = finite(np.concatenate([each.controls[half] for each, half in halves], dtype=float))
    ends = x[rng.integers(len(x), size=_PROBES), -1] if task.stop is not None else x[:0, -1]
    x = x.reshape(-1, units, model.size // units)
    length = _size(x - x.mean((0, 1))) or model.length
    box = np.stack([x.min((0, 1)) - length / 2, x.max((0, 1)) + length / 2])
    probes, is_small = x[rng.integers(len(x), size=_PROBES)], units <= _MOST_UNITS
    probes = np.concatenate([probes, ends.reshape(-1, *probes.shape[1:])])  # A stop shows there.
    periods = None if model.periods is None else model.periods.reshape(units, -1)
    offsets = nearest(x - x[:, :1], periods)
    kinds = np.ones((units, 1))
    links = _links(model, probes) if is_small and settings.uses_links else None
    if links is not None and units >= settings.long_chain and _is_uniform_chain(model, probes):
        # What can happen at one site can at any. A network that knew the sites would favour a few.
        # The nearest links stand twice, so that they carry half of the features.
        links = np.concatenate([links, links, _far_links(units, settings.chain_ranges)])
    elif is_small:
        kinds = _kinds(model, probes) if settings.shares_kinds else np.eye(units)
    structure = Structure(
        kinds=kinds,
        links=links,
        box=box[..., None, None],
        length=length,
        gap=_size(offsets - offsets.mean(1, keepdims=True)) or length,
        speed=max(_size(u[..., model.driven]), length / (task.horizon * model.mobility**0.5)),
        clock=_clock(task.n_steps),
        periods=None if periods is None else periods.T[..., None],
    )
    are_distinct = kinds.shape[1] == units
    return structure, symmetries_of(
        model, probes, are_distinct
    ) if model.size <= _MOST_UNITS else None


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _clock(n_steps: int) -> np.ndarray:
    """Waves, and features that resolve the two ends, where the control changes the fastest."""
    k = np.arange(n_steps)
    t = k / n_steps
    waves = [np.cos(np.pi * j * t) for j in range(7)]
    ends = [t**8, t**32, 1 / (n_steps - k), (1 - t) ** 8, (1 - t) ** 32]
    return np.stack([*waves, *(2 * each for each in ends)], 1)


@np.errstate(all="ignore")
def _kinds(model: Model, probes: np.ndarray) -> np.ndarray:
    """Group the units. A network that cannot tell a kind's apart covers all their arrangements."""
    units = probes.shape[1]
    orders = np.tile(np.arange(units), (units, units, 1))
    i, j = np.indices((units, units))
    orders[i, j, i], orders[i, j, j] = j, i
    traded = probes[:, orders]
    t = model.some_times(len(probes), 1, 1)
    vectors, scalars = signature(model, traded.reshape(*traded.shape[:3], -1), 0.0, t)
    back = [
        np.take_along_axis(v.reshape(traded.shape), orders[None, ..., None], 3) for v in vectors
    ]
    alike = np.ones((units, units), bool)
    for field in (*back, *scalars):
        field = field.reshape(len(probes), units, units, -1)
        change = np.abs(field - field[:, :1, :1]).max((0, 3))
        alike &= change <= _ROUNDING * np.abs(field[:, 0, 0]).max()
    _, kinds = np.unique((alike | (i == j)).argmax(1), return_inverse=True)
    return np.eye(kinds.max() + 1)[kinds]


def _links(model: Model, probes: np.ndarray) -> np.ndarray | None:
    """Which units exert a force on which, as along a chain."""
    _, units, dimension = probes.shape
    jacobians = finite(model.expand(probes.reshape(len(probes), -1)).jacobian)
    coupling = np.abs(jacobians).reshape(-1, units, dimension, units, dimension).max((0, 2, 4))
    linked = (coupling > 0) & ~np.eye(units, dtype=bool)
    is_sparse = 0 < linked.sum() < units * (units - 1) / 2
    return linked[None] / linked.sum(1).max() if is_sparse else None


@np.errstate(all="ignore")
def _is_uniform_chain(model: Model, probes: np.ndarray) -> bool:
    """Whether the task is the same when read backwards, and but for its ends, when shifted."""
    sites, t = np.arange(probes.shape[1]), model.some_times(len(probes))

    def fields(order: np.ndarray) -> list[np.ndarray]:
        """With the units in this order, and each vector back at its own unit."""
        vectors, scalars = signature(model, probes[:, order].reshape(len(probes), -1), 0.0, t)
        back = [each.reshape(probes.shape)[:, np.argsort(order)] for each in vectors]
        return [*back, *(np.tile(each[:, None], len(sites)) for each in scalars)]

    unmoved = fields(sites)

    def keeps(order: np.ndarray, compared: slice) -> bool:
        return all(
            np.abs(moved - own)[:, compared].max() <= _ROUNDING * np.abs(own).max()
            for own, moved in zip(unmoved, fields(order), strict=True)
        )

    return keeps(sites[::-1], slice(None)) and keeps(np.roll(sites, 1), slice(1, -2))


def _far_links(units: int, ranges: Sequence[float]) -> np.ndarray:
    """Along a chain, Gaussian weights of each range."""
    apart = np.subtract.outer(np.arange(units), np.arange(units))
    weights = np.exp(-(np.multiply.outer(1 / np.array(ranges), apart) ** 2) / 2) * (apart != 0)
    return weights / weights.sum(2, keepdims=True).max(1, keepdims=True)
