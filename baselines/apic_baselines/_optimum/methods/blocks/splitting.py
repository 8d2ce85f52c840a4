"""Finding the independent blocks of a task, along its own axes or along rotated ones.

The noise and the control cost are isotropic. So if the potential V and the costs q and Ψ are all
sums over the same orthogonal subspaces, each subspace is an independent task, called a block.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.sparse.csgraph import connected_components

from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landmarks import declared_landmarks
from apic_baselines._optimum.methods.blocks.settings import BlockSettings
from apic_baselines._optimum.model import Fields, Model, Time
from apic_baselines._optimum.probes import Probes, fields_match, typical_sizes
from apic_gym import Landmarks, Part, Traits
from apic_gym._interface import Batch, Start, TaskInfo, Values, fields


@dataclasses.dataclass(frozen=True)
class Block:
    """An independent part of a task, with N' particles in d' dimensions, that occurs C times.

    Attributes:
        model: the block's task. Its costs are measured from their values at the point where the
            other blocks' coordinates are held fixed.
        axes: the directions of each copy's coordinates, (C, N', d', N·d).
    """

    model: Model
    axes: np.ndarray

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Project the whole task's positions (P, N·d) onto each copy, giving (P, C, N'·d')."""
        return (x @ self.axes.reshape(-1, x.shape[-1]).T).reshape(len(x), len(self.axes), -1)


@dataclasses.dataclass(frozen=True)
class Split:
    """A task written as a sum of blocks, plus a constant `running` and `terminal` cost."""

    blocks: list[Block]
    running: float = 0.0
    terminal: float = 0.0

    def fields(self, x: np.ndarray, t: Time = 0.0) -> Fields:
        """Return the drift and both costs at x, summed over the blocks. t is ignored."""
        drift = np.zeros_like(x)
        running, terminal = np.full(len(x), self.running), np.full(len(x), self.terminal)
        for block in self.blocks:
            own = block.model.fields(block.coordinates(x))
            drift += own.drift.reshape(len(x), -1) @ block.axes.reshape(-1, x.shape[1])
            running += own.running.sum(1)
            terminal += own.terminal.sum(1)
        return Fields(drift, running, terminal)


@np.errstate(all="ignore")
def split(
    model: Model,
    probes: Probes,
    rng: np.random.Generator,
    settings: BlockSettings,
) -> Split | None:
    """Return the task as a sum of independent parts (blocks), or None if it does not split.

    The Hessians at a few of the test positions `probes` suggest the subspaces. A split is accepted
    only if its blocks add up to the task's drift and costs at all the probes.
    """
    points = probes.all
    # Each block holds the other coordinates fixed at an origin. The minimum of the terminal cost is
    # best, because the other blocks then add the least to that cost, and to its rounding error.
    candidates = np.stack([regulator(model).target, *points[:8]]).astype(np.float32).astype(float)
    is_finite = np.isfinite(np.column_stack(model.fields(candidates))).all(1)
    origin = candidates[is_finite.argmax()]
    hessians = _normalised_hessians(model, points[:: len(points) // 16])
    for subspaces in _candidate_subspaces(model, hessians, origin, rng, settings):
        if len(subspaces) > 1:
            blocks = _group_copies(model, subspaces, origin, probes, rng, settings)
            whole, summed = model.fields(origin[None]), Split(blocks).fields(origin[None])
            constants = whole.running - summed.running, whole.terminal - summed.terminal
            found = Split(blocks, *np.ravel(constants))
            if fields_match(model.fields(points), found.fields(points), settings.sum_tolerance):
                return found
    return None


def _normalised_hessians(model: Model, x: np.ndarray) -> np.ndarray:
    """Return the drift's Jacobians and both costs' Hessians at the positions x, in one stack.

    Each matrix is divided by its largest entry. Those that are zero or not finite are left out.
    """
    steps = model.expand(x)
    hessians = np.concatenate([steps.jacobian, steps.hessian, model.terminal_hessian(x)])
    sizes = np.abs(hessians).max((1, 2), keepdims=True)
    return (hessians / sizes)[np.isfinite(sizes.ravel()) & (sizes.ravel() > 0)]


def _candidate_subspaces(
    model: Model,
    hessians: np.ndarray,
    origin: np.ndarray,
    rng: np.random.Generator,
    settings: BlockSettings,
) -> list[list[np.ndarray]]:
    """Return one or two ways to split the space into uncoupled subspaces, the finer one first.

    One way follows the task's own axes, and the other may rotate them. Each subspace is an array
    whose rows are its orthonormal axes.
    """
    identity = np.eye(model.size)
    if any(len(each.points) for each in model.landmarks):
        # A declared well or hill couples a particle's coordinates, even if no probe lies in it.
        n_particles, dimension = model.task.shape
        same_particle = np.kron(np.eye(n_particles), np.ones((dimension, dimension)))
        return [_coupled_groups(identity, np.concatenate([hessians, [same_particle]]), settings)]
    aligned = _coupled_groups(identity, hessians, settings)
    rotated = [
        subspace
        for axes in aligned
        for subspace in _split_by_rotation(axes, hessians, rng, settings)
    ]
    if len(rotated) <= len(aligned):
        return [aligned]
    # An eigenvector's sign is arbitrary, but copies of a block are recognised only if their axes
    # have matching signs. So orient every axis along the direction from the start to the origin.
    start = model.starts(rng, 256).mean(0)
    heading = origin - start + 1e-3 * start
    return [[axes * np.where(axes @ heading < 0, -1, 1)[:, None] for axes in rotated], aligned]


def _coupled_groups(
    axes: np.ndarray, hessians: np.ndarray, settings: BlockSettings
) -> list[np.ndarray]:
    """Partition the rows of `axes` into groups, so that no Hessian couples two different groups."""
    coupled = np.abs(axes @ hessians @ axes.T).max(0, initial=0) > settings.coupling
    count, labels = connected_components(coupled)
    return [axes[labels == label] for label in range(count)]


def _split_by_rotation(
    axes: np.ndarray, hessians: np.ndarray, rng: np.random.Generator, settings: BlockSettings
) -> list[np.ndarray]:
    """Split the subspace spanned by the rows of `axes` into uncoupled ones, along rotated axes.

    If the Hessians are block-diagonal in some basis, then each eigenvector of a random linear
    combination of them lies within one block. The result is `[axes]` if no split is found.
    """
    symmetric = (hessians + hessians.mT) / 2  # The drift's Jacobian need not be symmetric.
    for _ in range(settings.rotation_tries if len(axes) > 1 else 0):
        combination = np.tensordot(rng.standard_normal(len(hessians)), symmetric, 1)
        _, eigenvectors = np.linalg.eigh(axes @ combination @ axes.T)
        basis = eigenvectors.T @ axes
        groups = _coupled_groups(basis, hessians, settings)
        if len(groups) > 1:
            return [
                subspace
                for group in groups
                for subspace in _split_by_rotation(group, hessians, rng, settings)
            ]
    return [axes]


class _Copies(NamedTuple):
    """The `axes` of subspaces that are copies of one block, and that block's probed `fields`."""

    fields: list[np.ndarray]
    axes: list[np.ndarray]


class _StartGroup(NamedTuple):
    """Sets of copies whose shapes and starts are all like those of the subspace `first_axes`."""

    first_axes: np.ndarray
    copies: list[_Copies]


def _group_copies(
    model: Model,
    subspaces: list[np.ndarray],
    origin: np.ndarray,
    probes: Probes,
    rng: np.random.Generator,
    settings: BlockSettings,
) -> list[Block]:
    """Return one `Block` for each set of independent subspaces that are copies of each other.

    Each subspace is an array whose rows are its axes. Two are copies if their starts are similar,
    and if their drifts and costs (their fields) agree at the test positions `probes`, up to
    constants in the costs. The coordinates outside a subspace are held at `origin`.
    """
    points, task = probes.all, model.task
    starts, dimension = model.starts(rng, 256), task.shape[1]
    scales = [size / 100 for size in typical_sizes(model, probes)]
    # How far the noise or the control takes a particle. Translating the task changes neither.
    noise_distance = np.sqrt(2 * task.diffusion * task.horizon)
    distance = max(noise_distance, np.abs(origin - starts.mean(0)).max())

    def have_similar_starts(first: np.ndarray, other: np.ndarray) -> bool:
        if first.shape != other.shape:
            return False
        a, b = (starts @ axes.reshape(-1, model.size).T for axes in (first, other))
        allowed = a.std(0) / 2 + settings.start_tolerance * distance
        return bool(np.all(np.abs(a.mean(0) - b.mean(0)) <= allowed))

    def have_same_fields(first: list[np.ndarray], other: list[np.ndarray]) -> bool:
        a, b = ([field[: -len(probes.far)] for field in fields] for fields in (first, other))
        match_nearby = fields_match(a, b, settings.copy_tolerance, scales)
        return match_nearby and fields_match(first, other, settings.far_copy_tolerance, scales)

    groups: list[_StartGroup] = []
    for subspace in subspaces:
        # A subspace of whole particles keeps them as particles. Any other becomes one particle.
        particles = np.unique(np.nonzero(subspace)[1] // dimension)
        is_particles = np.count_nonzero(subspace) == len(subspace) == len(particles) * dimension
        axes = subspace.reshape(-1, dimension if is_particles else len(subspace), model.size)

        group = next((each for each in groups if have_similar_starts(each.first_axes, axes)), None)
        if group is None:
            group = _StartGroup(axes, [])
            groups.append(group)

        # Evaluate all subspaces of a group at the same coordinates, and ignore constants in costs.
        x = points @ group.first_axes.reshape(subspace.shape).T
        drift, *costs = _make_block(model, axes[None], origin).model.fields(x)
        fields = [drift, *(cost - cost[0] for cost in costs)]
        copies = next((c for c in group.copies if have_same_fields(c.fields, fields)), None)
        if copies is None:
            copies = _Copies(fields, [])
            group.copies.append(copies)
        copies.axes.append(axes)
    return [
        _make_block(model, np.stack(copies.axes), origin)
        for group in groups
        for copies in group.copies
    ]


def _make_block(model: Model, axes: np.ndarray, origin: np.ndarray) -> Block:
    """Return the independent subtask whose C copies have these `axes`, (C, N', d', N·d).

    Its task is the whole task restricted to the first copy, with all other coordinates held at
    `origin`. Its costs are shifted to be 0 at `origin`, so that a sum over blocks does not count
    the costs there repeatedly.
    """
    task, first = model.task, axes[0].reshape(-1, model.size)
    anchor = (origin - first.T @ first @ origin).reshape(*task.shape, 1)
    at_origin = model.fields(origin)
    levels = 0.0, at_origin.running, at_origin.terminal
    parts = {
        name: _RestrictedPart(fields.as_part(getattr(task, name)), first, anchor, np.asarray(level))
        for name, level in zip(("potential", "running_cost", "terminal_cost"), levels, strict=True)
    }
    if task.flow is not None:
        parts["flow"] = _RestrictedFlow(fields.as_part(task.flow), first, anchor, np.zeros(()))
    centre = axes[0] @ np.ravel(TaskInfo(task).start.centre)
    start = _ProjectedStart(centre, TaskInfo(task).start, axes) if callable(task.start) else centre
    restricted = task.replace(start=start, driven=None, mobility=None, labels=None, **parts)
    return Block(Model(restricted, model.size), axes)


class _RestrictedPart(Part):
    """A potential or a cost of the whole task, restricted to a subspace.

    Its value at the block's coordinates x is whole(anchor + axesᵀ·x) − level.
    """

    whole: Part
    axes: np.ndarray
    anchor: np.ndarray
    level: np.ndarray

    def _embed(self, x: Batch) -> Batch:
        """Map the block's coordinates to positions of the whole task."""
        along = jnp.matmul(self.axes.T, x.reshape(-1, x.shape[-1]), precision="highest")
        return (self.anchor + along.reshape(*self.anchor.shape[:2], -1)).astype(x.dtype)

    def __call__(self, x: Array) -> Array:
        return fields.values(self, x[..., None])[..., 0]

    def _values(self, x: Batch) -> Values:
        return fields.values(self.whole, self._embed(x)) - self.level

    def _gradients(self, x: Batch) -> Batch:
        return self._project(fields.gradients(self.whole, self._embed(x))).reshape(x.shape)

    def _project(self, whole: Batch) -> Array:
        """Project vectors of the whole task, such as gradients, onto the block's axes."""
        return jnp.matmul(self.axes, whole.reshape(-1, whole.shape[-1]), precision="highest")

    def traits(self) -> Traits:
        """Leave the polynomial degree unknown, since it may be lower on the subspace.

        A part that declares wells or hills keeps them, and so is never quadratic.
        """
        has_landmarks = len(declared_landmarks(self.whole, self.anchor[0, :, 0]).points)
        return Traits(math.inf if has_landmarks else None)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return the whole part's wells and hills.

        A task that has any is split only between particles, so their coordinates stay valid.
        """
        has_whole_particles = len(near) == self.anchor.shape[1]
        return (
            declared_landmarks(self.whole, near) if has_whole_particles else super().landmarks(near)
        )


class _RestrictedFlow(_RestrictedPart):
    """A flow of the whole task, restricted to a subspace and projected onto it."""

    _role = "flow"

    def _values(self, x: Batch) -> Batch:
        return self._project(fields.values(self.whole, self._embed(x))).reshape(x.shape)


class _ProjectedStart(Start):
    """A block's random start: the whole task's start, projected onto a randomly chosen copy."""

    whole: Start
    axes: np.ndarray

    def __call__(self, key: PRNGKeyArray) -> Array:
        copy_key, start_key = jax.random.split(key)
        copy = jax.random.randint(copy_key, (), 0, len(self.axes))
        return jnp.asarray(self.axes)[copy] @ self.whole(start_key).ravel()

    @property
    def reach(self) -> float:
        return np.inf
