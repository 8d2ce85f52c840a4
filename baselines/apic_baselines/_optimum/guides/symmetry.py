"""The symmetries of a task and its start, such as a cluster's mirror or a chain's reversal.

They carry each route to others that are just as good. Left to itself, training settles on one of
them, which costs log(their number)/β and leaves the weights perfectly even.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from apic_baselines._optimum.model import Model
from apic_gym._interface import start_of

# Starts are often typed to three digits. A near symmetry does no harm: it only shapes a guide.
_NEARLY = 0.01
_MOST = 120  # The order of the icosahedron's group.


class Symmetries(NamedTuple):
    """Maps x → centre + matrix·(x − centre) of flat positions, the identity among them."""

    matrices: np.ndarray
    centre: np.ndarray


@np.errstate(all="ignore")
def symmetries_of(model: Model, probes: np.ndarray, are_distinct: bool) -> Symmetries | None:
    """Those that turn space and renumber the units, tested at positions (P, units, dimension).

    Only if the units `are_distinct` is it worth renumbering those that start in one place.
    """
    if model.periods is not None:  # A turn would not carry the box to itself.
        return None
    start = np.reshape(start_of(model.task).centre, probes.shape[1:])
    middle = start.mean(0)
    centre = np.tile(middle, len(start))
    # Counted from the first, units that start in one place lie exactly at their middle.
    centred = (start - start[0]) - (start - start[0]).mean(0)
    candidates = np.array([np.kron(*each) for each in _keeping(centred, are_distinct)])
    x = probes.reshape(len(probes), -1)
    t = model.some_times(len(x))
    vectors, scalars = signature(model, x, centre, t)
    turned_vectors, turned_scalars = signature(
        model, centre + (x - centre) @ candidates.mT, centre, t
    )
    turned_back = [*(each @ candidates for each in turned_vectors), *turned_scalars]
    holds = np.ones(len(candidates), bool)
    for own, turned in zip([*vectors, *scalars], turned_back, strict=True):
        error = np.abs(turned - own).reshape(len(candidates), -1).max(1)
        holds &= error <= _NEARLY * np.ptp(own, axis=0).max()
    matrices = np.concatenate([np.eye(model.size)[None], candidates[holds]])
    _, distinct = np.unique(np.rint(matrices / (10 * _NEARLY)) + 0.0, axis=0, return_index=True)
    return Symmetries(matrices[np.sort(distinct)[:_MOST]], centre) if len(distinct) > 1 else None


def signature(
    model: Model, x: np.ndarray, centre: np.ndarray | float, t: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """All that a symmetry about `centre` must keep: vectors that turn with x, and scalars."""
    drift, running, terminal = model.fields(x, t)
    return [drift, model.kicked(x, x - centre, t)], [running, terminal, 1.0 * model.stops(x)]


def _keeping(points: np.ndarray, are_distinct: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The renumberings (units, units) and turns (d, d) that carry centred points to themselves."""
    units, room = len(points), _NEARLY * np.abs(points).max() + np.finfo(float).tiny
    along = np.arange(units)
    # Units that start in one place cannot be matched by it, so try those of a chain and of a ring.
    dihedral = [np.roll(order, shift) for order in (along, along[::-1]) for shift in along]
    for turn in _turns(points, room):
        turned = points @ turn.T
        for order in cdist(points, turned).argmin(1), *(dihedral if are_distinct else [along]):
            if len(set(order)) == units and np.abs(turned[order] - points).max() <= room:
                yield np.eye(units)[order], turn


def _turns(points: np.ndarray, room: float) -> Iterator[np.ndarray]:
    """Those of a cube, and those that carry some of the points to others that lie just so."""
    dimension = points.shape[1]
    for axes in itertools.permutations(np.eye(dimension)):
        for signs in itertools.product((1, -1), repeat=dimension):
            yield np.multiply(axes, signs)
    if not 1 < dimension <= len(points):
        return
    choices = np.array(list(itertools.permutations(points, dimension - 1)))
    grams = choices @ choices.mT
    widest = np.linalg.det(grams).argmax()
    alike = np.abs(grams - grams[widest]).max((1, 2)) <= 2 * room * np.abs(points).max()
    for choice in choices[alike][:_MOST]:
        for handedness in 1, -1:
            yield _frame(choice, handedness) @ _frame(choices[widest], 1).T


def _frame(vectors: np.ndarray, handedness: int) -> np.ndarray:
    """Orthonormal columns that follow d − 1 vectors."""
    frame, triangle = np.linalg.qr(vectors.T, "complete")
    return frame * np.append(np.where(np.diag(triangle) < 0, -1, 1), handedness)
