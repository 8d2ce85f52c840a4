"""Detect the structure of a task that the learned guide's network uses.

This covers which particles are interchangeable, which ones interact, and the typical scales of the
positions and the controls.
"""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from apic_baselines._optimum.guides.base import Sample
from apic_baselines._optimum.guides.symmetry import Symmetries, symmetries_of, symmetry_invariants
from apic_baselines._optimum.learning.settings import NetworkSettings
from apic_baselines._optimum.model import Model, zero_non_finite
from apic_gym._interface import periodic

_MAX_COMPARED_UNITS = 64  # With more units, examining all pairs of them takes too long.
_PROBES = 8  # The number of configurations from typical paths at which units are compared.
# The relative change that rounding may cause when identical units are swapped.
_ROUNDING_TOLERANCE = 1e-4


class Structure(eqx.Module):
    """A task described as U units of equal dimension: particles, or else single coordinates.

    Attributes:
        kinds: a one-hot encoding of each unit's kind, (U, kinds). Units of one kind are
            interchangeable, or are the sites of a long, uniform chain.
        links: the weights of each unit's neighbours, (ranges, U, U), with one matrix for each range
            of interaction. It is None unless the units interact sparsely.
        box: the lower and upper corners of the units' bounding box, (2, dimension, 1, 1).
        length: the typical spread of the positions.
        separation: the typical offset of a unit from the mean of all units.
        speed: the typical size of a control.
        time_features: the encoding of the time at each step, (n, features).
        periods: the periods of each unit's coordinates, (dimension, U, 1), as in `Model`.
    """

    kinds: np.ndarray
    links: np.ndarray | None
    box: np.ndarray
    length: float
    separation: float
    speed: float
    time_features: np.ndarray
    periods: np.ndarray | None


def structure_of(
    model: Model,
    typical: Sequence[Sample],
    rng: np.random.Generator,
    settings: NetworkSettings,
) -> tuple[Structure, Symmetries | None]:
    """Return what the network is told about the task, and the task's symmetries or None.

    The structure says which units (particles or single coordinates) are interchangeable and which
    interact, and gives the scales of positions and controls. The scales come from `typical`, which
    holds samples of paths under simple feedback laws. Only the cheaper half of each sample is used,
    since those paths are likelier to go where the optimal paths do.
    """
    task = model.task
    # In more than three dimensions a particle is not a physical one, so each coordinate is a unit.
    units = task.shape[0] if task.shape[1] <= 3 else model.size
    halves = [(each, np.argsort(each.costs)[: len(each.costs) // 2 + 1]) for each in typical]
    x = zero_non_finite(np.concatenate([each.paths[half] for each, half in halves], dtype=float))
    u = zero_non_finite(np.concatenate([each.controls[half] for each, half in halves], dtype=float))
    ends = x[rng.integers(len(x), size=_PROBES), -1] if task.stop is not None else x[:0, -1]
    x = x.reshape(-1, units, model.size // units)
    length = _root_mean_square(x - x.mean((0, 1))) or model.length
    box = np.stack([x.min((0, 1)) - length / 2, x.max((0, 1)) + length / 2])
    is_small = units <= _MAX_COMPARED_UNITS
    probes = x[rng.integers(len(x), size=_PROBES)]
    # On a task with a stop, also probe the ends of paths, which may lie in the stopping region.
    probes = np.concatenate([probes, ends.reshape(-1, *probes.shape[1:])])
    periods = None if model.periods is None else model.periods.reshape(units, -1)
    offsets = periodic.minimum_image(x - x[:, :1], periods)
    kinds = np.ones((units, 1))
    links = _find_links(model, probes) if is_small and settings.uses_links else None
    if links is not None and units >= settings.long_chain and _is_uniform_chain(model, probes):
        # All sites keep the same kind. An event is equally possible at any site, and a network that
        # could tell the sites apart would favour a few of them. The nearest-neighbour links appear
        # twice, so that they carry twice as many features as each longer range.
        links = np.concatenate([links, links, _long_range_links(units, settings.chain_ranges)])
    elif is_small:
        kinds = _find_kinds(model, probes) if settings.shares_kinds else np.eye(units)
    structure = Structure(
        kinds=kinds,
        links=links,
        box=box[..., None, None],
        length=length,
        separation=_root_mean_square(offsets - offsets.mean(1, keepdims=True)) or length,
        speed=max(
            _root_mean_square(u[..., model.driven]), length / (task.horizon * model.mobility**0.5)
        ),
        time_features=_time_features(task.n_steps),
        periods=None if periods is None else periods.T[..., None],
    )
    are_distinct = kinds.shape[1] == units
    if model.size > _MAX_COMPARED_UNITS:
        return structure, None
    return structure, symmetries_of(model, probes, are_distinct)


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _time_features(n_steps: int) -> np.ndarray:
    """Return an encoding of the time for each step, (n_steps, features).

    It consists of cosines, and of features that peak at the start or the end of the horizon, where
    the control changes fastest.
    """
    k = np.arange(n_steps)
    t = k / n_steps
    waves = [np.cos(np.pi * j * t) for j in range(7)]
    ends = [t**8, t**32, 1 / (n_steps - k), (1 - t) ** 8, (1 - t) ** 32]
    return np.stack([*waves, *(2 * each for each in ends)], 1)


@np.errstate(all="ignore")
def _find_kinds(model: Model, probes: np.ndarray) -> np.ndarray:
    """Group interchangeable particles or coordinates (units) into kinds, one-hot (units, kinds).

    Two units are interchangeable if swapping them preserves the dynamics and the costs at all
    `probes`, (P, units, dimension). A network that sees only a unit's kind covers all permutations
    of such units.
    """
    units = probes.shape[1]
    # orders[i, j] is the permutation that swaps units i and j.
    orders = np.tile(np.arange(units), (units, units, 1))
    i, j = np.indices((units, units))
    orders[i, j, i], orders[i, j, j] = j, i
    swapped = probes[:, orders]
    t = model.probe_times(len(probes), 1, 1)
    vectors, scalars = symmetry_invariants(model, swapped.reshape(*swapped.shape[:3], -1), 0.0, t)
    mapped_back = [
        np.take_along_axis(v.reshape(swapped.shape), orders[None, ..., None], 3) for v in vectors
    ]
    interchangeable = np.ones((units, units), bool)
    for field in (*mapped_back, *scalars):
        field = field.reshape(len(probes), units, units, -1)
        change = np.abs(field - field[:, :1, :1]).max((0, 3))
        interchangeable &= change <= _ROUNDING_TOLERANCE * np.abs(field[:, 0, 0]).max()
    _, kinds = np.unique((interchangeable | (i == j)).argmax(1), return_inverse=True)
    return np.eye(kinds.max() + 1)[kinds]


def _find_links(model: Model, probes: np.ndarray) -> np.ndarray | None:
    """Return weights (1, units, units) that are positive where one unit exerts a force on another.

    A unit is a particle or a single coordinate, and the forces are examined at the positions
    `probes`, (P, units, dimension). The result is None if no pairs of units interact, or if at
    least half of them do.
    """
    _, units, dimension = probes.shape
    jacobians = zero_non_finite(model.expand(probes.reshape(len(probes), -1)).jacobian)
    coupling = np.abs(jacobians).reshape(-1, units, dimension, units, dimension).max((0, 2, 4))
    linked = (coupling > 0) & ~np.eye(units, dtype=bool)
    is_sparse = 0 < linked.sum() < units * (units - 1) / 2
    return linked[None] / linked.sum(1).max() if is_sparse else None


@np.errstate(all="ignore")
def _is_uniform_chain(model: Model, probes: np.ndarray) -> bool:
    """Return whether the particles or coordinates (units) form a chain of equivalent sites.

    At the positions `probes`, (P, units, dimension), the task must be unchanged when the order of
    the units is reversed. Apart from the chain's ends, it must also be unchanged when the units are
    shifted by one site.
    """
    sites, t = np.arange(probes.shape[1]), model.probe_times(len(probes))

    def fields(order: np.ndarray) -> list[np.ndarray]:
        """Evaluate `symmetry_invariants` with the units permuted, and permute the results back."""
        vectors, scalars = symmetry_invariants(
            model, probes[:, order].reshape(len(probes), -1), 0.0, t
        )
        mapped_back = [each.reshape(probes.shape)[:, np.argsort(order)] for each in vectors]
        return [*mapped_back, *(np.tile(each[:, None], len(sites)) for each in scalars)]

    originals = fields(sites)

    def is_invariant(order: np.ndarray, compared: slice) -> bool:
        return all(
            np.abs(permuted - original)[:, compared].max()
            <= _ROUNDING_TOLERANCE * np.abs(original).max()
            for original, permuted in zip(originals, fields(order), strict=True)
        )

    return is_invariant(sites[::-1], slice(None)) and is_invariant(np.roll(sites, 1), slice(1, -2))


def _long_range_links(units: int, ranges: Sequence[float]) -> np.ndarray:
    """Return Gaussian weights between the sites of a chain, (ranges, units, units).

    Each range is a standard deviation, counted in sites. A site has no link to itself.
    """
    distances = np.subtract.outer(np.arange(units), np.arange(units))
    weights = np.exp(-(np.multiply.outer(1 / np.array(ranges), distances) ** 2) / 2) * (
        distances != 0
    )
    return weights / weights.sum(2, keepdims=True).max(1, keepdims=True)
