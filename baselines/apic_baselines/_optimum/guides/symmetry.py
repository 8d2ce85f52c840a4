"""Find the symmetries of a task and its start, such as a cluster's mirror or a chain's reversal.

A symmetry maps each route to another of the same cost. Training tends to settle on just one of G
such routes. That raises the estimate of F by log(G)/β, and the importance weights give no sign of
it, because they can still be perfectly even.

A unit is a particle or a single coordinate, as in `Structure`.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from apic_baselines._optimum.model import Model
from apic_gym._interface import TaskInfo

# The relative tolerance of a symmetry. It is loose because starts are often typed to three digits.
# An approximate symmetry does no harm, since it only affects the guide.
_TOLERANCE = 0.01
_MAX_SYMMETRIES = 120  # The order of the icosahedron's symmetry group.


class Symmetries(NamedTuple):
    """G symmetries, which include the identity. Each maps x to centre + matrix·(x − centre).

    Attributes:
        matrices: orthogonal matrices, (G, N·d, N·d).
        centre: the flat position that all the symmetries leave fixed, (N·d,).
    """

    matrices: np.ndarray
    centre: np.ndarray


@np.errstate(all="ignore")
def symmetries_of(model: Model, probes: np.ndarray, are_distinct: bool) -> Symmetries | None:
    """Return the task's symmetries, or None if only the identity is found.

    A unit is a particle or a single coordinate. A candidate symmetry is a rotation or reflection,
    combined with a permutation of the units, that maps the start to itself. It is accepted if it
    also preserves the dynamics and the costs at the positions `probes`, (P, units, dimension).

    `are_distinct` says whether the learned guide's network tells all units apart. Only then is it
    worth permuting units that start at the same point.
    """
    if model.periods is not None:  # A rotation would not map the periodic box to itself.
        return None
    start = np.reshape(TaskInfo(model.task).start.centre, probes.shape[1:])
    centroid = start.mean(0)
    centre = np.tile(centroid, len(start))
    # Subtract the first unit first, so that units which all coincide give exactly zero.
    centred = (start - start[0]) - (start - start[0]).mean(0)
    candidates = np.array([np.kron(*each) for each in _point_symmetries(centred, are_distinct)])
    x = probes.reshape(len(probes), -1)
    t = model.probe_times(len(x))
    vectors, scalars = symmetry_invariants(model, x, centre, t)
    new_vectors, new_scalars = symmetry_invariants(
        model, centre + (x - centre) @ candidates.mT, centre, t
    )
    mapped_back = [*(each @ candidates for each in new_vectors), *new_scalars]
    holds = np.ones(len(candidates), bool)
    for original, transformed in zip([*vectors, *scalars], mapped_back, strict=True):
        error = np.abs(transformed - original).reshape(len(candidates), -1).max(1)
        holds &= error <= _TOLERANCE * np.ptp(original, axis=0).max()
    matrices = np.concatenate([np.eye(model.size)[None], candidates[holds]])
    # Round the matrices to drop duplicates. Adding 0.0 turns −0.0 into 0.0.
    _, distinct = np.unique(np.rint(matrices / (10 * _TOLERANCE)) + 0.0, axis=0, return_index=True)
    return (
        Symmetries(matrices[np.sort(distinct)[:_MAX_SYMMETRIES]], centre)
        if len(distinct) > 1
        else None
    )


def symmetry_invariants(
    model: Model, x: np.ndarray, centre: np.ndarray | float, t: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the quantities that a symmetry about `centre` must preserve, at positions x.

    The first list holds vectors, which must transform as x does: the drift, and the effect of a
    control along x − centre. The second holds scalars, which must not change: the running cost, the
    terminal cost, and whether x is in the stopping region.
    """
    drift, running, terminal = model.fields(x, t)
    vectors = [drift, model.kick_displacement(x, x - centre, t)]
    scalars = [running, terminal, 1.0 * model.stops(x)]
    return vectors, scalars


def _point_symmetries(
    points: np.ndarray, are_distinct: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pairs (permutation, rotation) that leave the centred points (units, d) unchanged.

    Each point is a unit: a particle or a single coordinate. The permutation is a matrix (units,
    units), and the rotation is a matrix (d, d) that may include a reflection. Points that coincide
    are permuted among themselves only if `are_distinct`.
    """
    units, tolerance = len(points), _TOLERANCE * np.abs(points).max() + np.finfo(float).tiny
    identity = np.arange(units)
    # Units that coincide cannot be matched by position, so also try the shifts and reversals that
    # are the symmetries of a chain or a ring.
    dihedral = [np.roll(order, shift) for order in (identity, identity[::-1]) for shift in identity]
    for rotation in _candidate_rotations(points, tolerance):
        transformed = points @ rotation.T
        for order in (
            cdist(points, transformed).argmin(1),
            *(dihedral if are_distinct else [identity]),
        ):
            if len(set(order)) == units and np.abs(transformed[order] - points).max() <= tolerance:
                yield np.eye(units)[order], rotation


def _candidate_rotations(points: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
    """Yield rotations and reflections (d, d) that might map the centred points to themselves.

    First come the symmetries of a cube. The others map a reference subset of d − 1 points to each
    subset that has the same lengths and angles.
    """
    dimension = points.shape[1]
    for axes in itertools.permutations(np.eye(dimension)):
        for signs in itertools.product((1, -1), repeat=dimension):
            yield np.multiply(axes, signs)
    if not 1 < dimension <= len(points):
        return
    subsets = np.array(list(itertools.permutations(points, dimension - 1)))
    grams = subsets @ subsets.mT
    reference = np.linalg.det(grams).argmax()
    is_congruent = (
        np.abs(grams - grams[reference]).max((1, 2)) <= 2 * tolerance * np.abs(points).max()
    )
    for subset in subsets[is_congruent][:_MAX_SYMMETRIES]:
        for handedness in 1, -1:
            yield (
                _orthonormal_frame(subset, handedness) @ _orthonormal_frame(subsets[reference], 1).T
            )


def _orthonormal_frame(vectors: np.ndarray, handedness: int) -> np.ndarray:
    """Return an orthonormal basis, as columns, from Gram-Schmidt on the d − 1 rows of `vectors`.

    `handedness` is 1 or −1, and multiplies the last column.
    """
    frame, triangle = np.linalg.qr(vectors.T, "complete")
    return frame * np.append(np.where(np.diag(triangle) < 0, -1, 1), handedness)
