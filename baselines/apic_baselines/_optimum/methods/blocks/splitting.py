"""Finding the independent blocks of a task, along its own axes or along rotated ones.

The noise and the work look the same in every direction. So if V, q and Ψ are all sums over
orthogonal subspaces, each subspace is a task of its own.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landmarks import declared_by
from apic_baselines._optimum.methods.blocks.settings import BlockSettings
from apic_baselines._optimum.model import Fields, Model, Time
from apic_baselines._optimum.probes import Probes, matches, typical_sizes
from apic_gym import Landmarks, Part, Traits
from apic_gym._interface import (
    Batch,
    Start,
    Values,
    as_part,
    gradients,
    start_of,
    values,
)


@dataclasses.dataclass(frozen=True)
class Block:
    """A task of its own, of shape (N', d'), that stands for C subspaces of the whole.

    Attributes:
        model: the block's task. Its q and Ψ are measured from their values at the origin.
        axes: the directions of each copy's coordinates, (C, N', d', N·d).
    """

    model: Model
    axes: np.ndarray

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Each copy's share (P, C, N'·d') of flat positions (P, N·d)."""
        return (x @ self.axes.reshape(-1, x.shape[-1]).T).reshape(len(x), len(self.axes), -1)


@dataclasses.dataclass(frozen=True)
class Split:
    """A task as a sum of blocks, and of a constant q and Ψ."""

    blocks: list[Block]
    running: float = 0.0
    terminal: float = 0.0

    def fields(self, x: np.ndarray, t: Time = 0.0) -> Fields:
        """The drift, q and Ψ that the blocks add up to, at any time."""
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
    """The task's blocks, if it has several and they add up to it at the probes."""
    points = probes.all
    # At the minimum of Ψ the other blocks add the least to it, and so blur a block's own the least.
    candidates = np.stack([regulator(model).target, *points[:8]]).astype(np.float32).astype(float)
    finite = np.isfinite(np.column_stack(model.fields(candidates))).all(1)
    origin = candidates[finite.argmax()]
    sample = points[:: len(points) // 16]
    steps = model.expand(sample)
    hessians = np.concatenate([steps.jacobian, steps.hessian, model.terminal_hessian(sample)])
    sizes = np.abs(hessians).max((1, 2), keepdims=True)
    hessians = (hessians / sizes)[np.isfinite(sizes.ravel()) & (sizes.ravel() > 0)]

    if any(len(each.points) for each in model.landmarks):
        # A landmark ties a particle's coordinates together, whether or not a probe has met it.
        n_particles, dimension = model.task.shape
        ties = np.kron(np.eye(n_particles), np.ones((dimension, dimension)))
        aligned = rotated = _components(
            np.eye(model.size), np.concatenate([hessians, [ties]]), settings
        )
    else:
        aligned = _components(np.eye(model.size), hessians, settings)
        rotated = [part for axes in aligned for part in _rotated(axes, hessians, rng, settings)]
    choices = [aligned]
    if len(rotated) > len(aligned):
        # Copies of one block can be told only if their axes point the same way.
        start = model.starts(rng, 256).mean(0)
        heading = origin - start + 1e-3 * start
        choices.insert(0, [axes * np.where(axes @ heading < 0, -1, 1)[:, None] for axes in rotated])
    for subspaces in choices:
        if len(subspaces) > 1:
            blocks = _merged(model, subspaces, origin, probes, rng, settings)
            whole, summed = model.fields(origin[None]), Split(blocks).fields(origin[None])
            rest = whole.running - summed.running, whole.terminal - summed.terminal
            found = Split(blocks, *np.ravel(rest))
            if matches(model.fields(points), found.fields(points), settings.sum_tolerance):
                return found
    return None


def _components(
    axes: np.ndarray, hessians: np.ndarray, settings: BlockSettings
) -> list[np.ndarray]:
    """Group the rows of `axes` by which of them the Hessians couple."""
    coupled = np.abs(axes @ hessians @ axes.T).max(0, initial=0) > settings.coupling
    count, labels = connected_components(coupled)
    return [axes[labels == label] for label in range(count)]


def _rotated(
    axes: np.ndarray, hessians: np.ndarray, rng: np.random.Generator, settings: BlockSettings
) -> list[np.ndarray]:
    """Split a subspace. Each eigenvector of a random sum of Hessians lies in one block."""
    symmetric = (hessians + hessians.mT) / 2  # The drift's Jacobian need not be.
    for _ in range(settings.rotation_tries if len(axes) > 1 else 0):
        mixed = np.tensordot(rng.standard_normal(len(hessians)), symmetric, 1)
        basis = _sharpened(np.linalg.eigh(axes @ mixed @ axes.T)[1].T @ axes, symmetric, settings)
        parts = _components(basis, hessians, settings)
        if len(parts) > 1:
            return [piece for part in parts for piece in _rotated(part, hessians, rng, settings)]
    return [axes]


def _sharpened(axes: np.ndarray, hessians: np.ndarray, settings: BlockSettings) -> np.ndarray:
    """Undo small mixings of the axes, by a Newton step towards making all Hessians diagonal."""
    turned = axes @ hessians @ axes.T
    diagonals = np.diagonal(turned, axis1=1, axis2=2)
    gaps = diagonals[:, :, None] - diagonals[:, None, :]
    angles = np.sum(turned * gaps, 0) / (np.sum(gaps**2, 0) + settings.coupling**2)
    # A turn is taken only where it removes nearly all of the coupling.
    helps = np.sum((turned - angles * gaps) ** 2, 0) < np.sum(turned**2, 0) / 4
    angles = np.where(helps & (np.abs(angles) < settings.largest_correction), angles, 0)
    return expm((angles - angles.T) / 2) @ axes


def _merged(
    model: Model,
    subspaces: list[np.ndarray],
    origin: np.ndarray,
    probes: Probes,
    rng: np.random.Generator,
    settings: BlockSettings,
) -> list[Block]:
    """One block for each set of subspaces with the same fields and much the same starts."""
    starts, dimension = model.starts(rng, 256), model.task.shape[1]
    scales = [size / 100 for size in typical_sizes(model, probes)]
    points, task = probes.all, model.task
    # How far the noise or the control takes a particle. Neither depends on where the origin lies.
    way = max(np.sqrt(2 * task.diffusion * task.horizon), np.abs(origin - starts.mean(0)).max())
    families: list[tuple[np.ndarray, list[tuple[list[np.ndarray], list[np.ndarray]]]]] = []

    def start_alike(first: np.ndarray, other: np.ndarray) -> bool:
        a, b = (starts @ axes.reshape(-1, model.size).T for axes in (first, other))
        room = a.std(0) / 2 + settings.start_tolerance * way
        return first.shape == other.shape and bool(np.all(np.abs(a.mean(0) - b.mean(0)) <= room))

    def same(first: list[np.ndarray], other: list[np.ndarray]) -> bool:
        one, two = ([field[: -len(probes.far)] for field in fields] for fields in (first, other))
        return matches(one, two, settings.copy_tolerance, scales) and matches(
            first, other, settings.far_copy_tolerance, scales
        )

    for flat in subspaces:
        # Whole particles stay particles.
        particles = np.unique(np.nonzero(flat)[1] // dimension)
        whole = np.count_nonzero(flat) == len(flat) == len(particles) * dimension
        axes = flat.reshape(-1, dimension if whole else len(flat), model.size)
        first, groups = next((f for f in families if start_alike(f[0], axes)), (axes, []))
        if not groups:
            families.append((axes, groups))
        where = points @ first.reshape(flat.shape).T
        drift, *costs = _block(model, axes[None], origin).model.fields(where)
        own = [drift, *(cost - cost[0] for cost in costs)]
        members = next((m for m, fields in groups if same(fields, own)), [])
        if not members:
            groups.append((members, own))
        members.append(axes)
    return [_block(model, np.stack(m), origin) for _, groups in families for m, _ in groups]


def _block(model: Model, axes: np.ndarray, origin: np.ndarray) -> Block:
    task, first = model.task, axes[0].reshape(-1, model.size)
    rest = (origin - first.T @ first @ origin).reshape(*task.shape, 1)
    at_origin = model.fields(origin)
    levels = 0.0, at_origin.running, at_origin.terminal
    fields = {
        name: _Restricted(as_part(getattr(task, name)), first, rest, np.asarray(level))
        for name, level in zip(("potential", "running_cost", "terminal_cost"), levels, strict=True)
    }
    if task.flow is not None:
        fields["flow"] = _RestrictedFlow(as_part(task.flow), first, rest, np.zeros(()))
    centre = axes[0] @ np.ravel(start_of(task).centre)
    start = _Projected(centre, start_of(task), axes) if callable(task.start) else centre
    return Block(
        Model(
            task.replace(start=start, driven=None, mobility=None, labels=None, **fields), model.size
        ),
        axes,
    )


class _Restricted(Part):
    """A part on the subspace through `rest` along the rows of `axes`, less a constant `level`."""

    whole: Part
    axes: np.ndarray
    rest: np.ndarray
    level: np.ndarray

    def _embedded(self, x: Batch) -> Batch:
        along = jnp.matmul(self.axes.T, x.reshape(-1, x.shape[-1]), precision="highest")
        return (self.rest + along.reshape(*self.rest.shape[:2], -1)).astype(x.dtype)

    def __call__(self, x: Array) -> Array:
        return values(self, x[..., None])[..., 0]

    def _values(self, x: Batch) -> Values:
        return values(self.whole, self._embedded(x)) - self.level

    def _gradients(self, x: Batch) -> Batch:
        return self._projected(gradients(self.whole, self._embedded(x))).reshape(x.shape)

    def _projected(self, whole: Batch) -> Array:
        return jnp.matmul(self.axes, whole.reshape(-1, whole.shape[-1]), precision="highest")

    def traits(self) -> Traits:
        """A part may be simpler on a subspace than it is on the whole, but no landmark vanishes."""
        has_landmarks = len(declared_by(self.whole, self.rest[0, :, 0]).points)
        return Traits(math.inf if has_landmarks else None)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """A task with landmarks splits only between particles, so they stay where they are."""
        whole = len(near) == self.rest.shape[1]
        return declared_by(self.whole, near) if whole else super().landmarks(near)


class _RestrictedFlow(_Restricted):
    """The same for a flow."""

    _role = "flow"

    def _values(self, x: Batch) -> Batch:
        return self._projected(values(self.whole, self._embedded(x))).reshape(x.shape)


class _Projected(Start):
    """The start of one of a block's copies, picked at random."""

    whole: Start
    axes: np.ndarray

    def __call__(self, key: PRNGKeyArray) -> Array:
        pick, draw = jax.random.split(key)
        copy = jax.random.randint(pick, (), 0, len(self.axes))
        return jnp.asarray(self.axes)[copy] @ self.whole(draw).ravel()

    @property
    def reach(self) -> float:
        return np.inf
