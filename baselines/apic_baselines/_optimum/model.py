"""A task's step, its costs and their derivatives, for algorithms that run in NumPy."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits

from apic_gym import Landmarks, Task
from apic_gym._interface import (
    Batch,
    Values,
    curvatures,
    displacement,
    draw_starts,
    episode_key,
    gradients,
    landmarks,
    start_of,
    step_costs,
    values,
)
from apic_gym._interface.xla import flatten, kernel

_CHUNK_COORDINATES = 2**14  # Enough to hide a call's overhead, and few enough to stay in the cache.
_START_CHUNK = 256


class Fields(NamedTuple):
    """The velocity of a step without a kick, q and Ψ."""

    drift: np.ndarray
    running: np.ndarray
    terminal: np.ndarray


class Stage(NamedTuple):
    """A noise-free step at a given velocity: its cost, that cost's slope in x, its control."""

    cost: np.ndarray
    slope: np.ndarray
    control: np.ndarray


class Terminal(NamedTuple):
    """Ψ and ∇Ψ."""

    value: np.ndarray
    slope: np.ndarray


class Expansion(NamedTuple):
    """The derivatives of a step without a kick.

    Attributes:
        jacobian: ∂drift_i/∂x_j at [i, j]. It need not be symmetric.
        flow: the same of the step's end, ∂advance_i/∂x_j.
        hessian: ∇²(q + costate·drift).
    """

    jacobian: np.ndarray
    flow: np.ndarray
    hessian: np.ndarray


class TaskLandmarks(NamedTuple):
    """The landmarks of V, q and Ψ."""

    potential: Landmarks
    running_cost: Landmarks
    terminal_cost: Landmarks

    @property
    def wells(self) -> Landmarks:
        """Those of the two costs."""
        both = [*map(np.concatenate, zip(self.running_cost, self.terminal_cost, strict=True))]
        return Landmarks(*(array[Landmarks(*both).heights < 0] for array in both))

    @property
    def attractions(self) -> Landmarks:
        """The wells of the two costs, and all landmarks of V: even a hill can give a push."""
        return Landmarks(*map(np.concatenate, zip(self.potential, self.wells, strict=True)))


class Model:
    """Evaluates a task on arrays of flat positions (..., N·d), of any length, in double precision.

    JAX does the work in single precision and in chunks of one size, so each method compiles once.
    The step is that at t = 0, and says all about the task only if `is_additive`.

    Attributes:
        task: the task, with plain numbers.
        device_task: the same on the device, to pass to kernels.
        size: N·d.
    """

    def __init__(self, task: Task, inner_size: int = 0) -> None:
        """`inner_size` is that of a larger task, if this one's functions evaluate its."""
        self.task, self.device_task = task, flatten(task)
        self.size = task.shape[0] * task.shape[1]
        fitting = 2 ** np.floor(np.log2(_CHUNK_COORDINATES / max(self.size, inner_size)))
        self._chunk = int(np.clip(fitting, 8, 2048))

    @functools.cached_property
    def landmarks(self) -> TaskLandmarks:
        """The wells and hills that the task's parts declare."""
        near = start_of(self.task).centre.mean(0)
        return TaskLandmarks(
            *(landmarks(getattr(self.task, f), near) for f in TaskLandmarks._fields)
        )

    @functools.cached_property
    def is_additive(self) -> bool:
        """Whether the step is x + drift(x)·dt + kick at all times: then a path fixes its kicks."""
        rng = np.random.default_rng(0)
        x, change = self.starts(rng, 8), rng.standard_normal((8, self.size))
        (answer,) = self._map(_kick_response, x, change)
        return np.allclose(answer, change, rtol=1e-5)

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` starts."""
        if not callable(self.task.start):
            return np.tile(np.ravel(self.task.start), (count, 1))
        chunks = [_starts(self.device_task, new_key(rng)) for _ in range(0, count, _START_CHUNK)]
        return np.concatenate(chunks, dtype=float)[:count]

    def fields(self, x: np.ndarray) -> Fields:
        """The drift and the costs."""
        return Fields(*self._map(_fields, x))

    def stage(self, x: np.ndarray, velocity: np.ndarray) -> Stage:
        """The step from x at `velocity`."""
        return Stage(*self._map(_stage, x, velocity))

    def terminal(self, x: np.ndarray) -> Terminal:
        """Ψ and ∇Ψ."""
        return Terminal(*self._map(_terminal, x))

    def terminal_curvature(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """∇²Ψ·v."""
        (product,) = self._map(_terminal_curvature, *np.broadcast_arrays(x, v))
        return product

    def terminal_hessian(self, x: np.ndarray) -> np.ndarray:
        """∇²Ψ."""
        return self.terminal_curvature(x[..., None, :], np.eye(self.size))

    def drift_change(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The drift's Jacobian times v."""
        (product,) = self._map(_drift_change, x, v)
        return product

    def expand(self, x: np.ndarray, costate: np.ndarray | float = 0.0) -> Expansion:
        """The step's derivatives at x."""
        costate = np.broadcast_to(costate, x.shape)
        inputs = np.broadcast_arrays(x[..., None, :], costate[..., None, :], np.eye(self.size))
        # Row j is the change along coordinate j, which is a column of the matrix.
        jacobian, hessian = (rows.mT for rows in self._map(_stage_changes, *inputs))
        return Expansion(jacobian, np.eye(self.size) + self.task.dt * jacobian, hessian)

    def batch(self, x: np.ndarray) -> Any:
        """Turn B configurations, flat or not, into a batch (N, d, B)."""
        columns = np.ascontiguousarray(x.reshape(len(x), -1).T, np.float32)
        return columns.reshape(*self.task.shape, -1)

    def _map(self, function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
        lead = arrays[0].shape[:-1]
        count = int(np.prod(lead))
        padding = (0, -count % self._chunk), (0, 0)
        with np.errstate(over="ignore"):
            rows = [a.astype(np.float32, order="C").reshape(count, self.size) for a in arrays]
        rows = [np.pad(a, padding, "edge") for a in rows]
        chunks = [
            function(self.device_task, *(self.batch(a[i : i + self._chunk]) for a in rows))
            for i in range(0, count, self._chunk)
        ]
        results = []
        for pieces in zip(*chunks, strict=True):
            if pieces[0].ndim == 1:
                results.append(np.concatenate(pieces, dtype=float)[:count].reshape(lead))
            else:
                flat = [np.asarray(piece).reshape(self.size, -1).T for piece in pieces]
                results.append(np.concatenate(flat, dtype=float)[:count].reshape(*lead, self.size))
        return results


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small matrices. On a busy machine, BLAS's threads make those 100 times slower."""
    with threadpool_limits(1, "blas"):
        yield


def new_key(rng: np.random.Generator) -> np.ndarray:
    """The two words of a key for `episode_key`."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def finite(array: np.ndarray) -> np.ndarray:
    """With 0 in place of NaN and infinity."""
    return np.nan_to_num(array, posinf=0, neginf=0)


def _drift(task: Task, x: Batch) -> Batch:
    return displacement(task, 0.0, x, 0.0) / task.dt


@kernel()
def _kick_response(task: Task, x: Batch, change: Batch) -> tuple[Batch]:
    """How the step changes as the kick changes and time passes."""
    point = jnp.float32(task.horizon / 2), change
    tangent = jnp.ones((), jnp.float32), change
    return jax.jvp(lambda t, kick: displacement(task, t, x, kick), point, tangent)[1:]


@kernel()
def _starts(task: Task, key: Array) -> Array:
    return draw_starts(task, episode_key(key), _START_CHUNK).reshape(-1, _START_CHUNK).T


@kernel()
def _fields(task: Task, x: Batch) -> tuple[Batch, Values, Values]:
    return _drift(task, x), values(task.running_cost, x), values(task.terminal_cost, x)


@kernel()
def _stage(task: Task, x: Batch, velocity: Batch) -> tuple[Values, Batch, Batch]:
    def cost(x: Batch) -> tuple[Values, Batch]:
        u = velocity - _drift(task, x)
        return step_costs(task, 0.0, x, u).cost, u

    value, pull_back, u = jax.vjp(cost, x, has_aux=True)
    return value, pull_back(jnp.ones_like(value))[0], u


@kernel()
def _terminal(task: Task, x: Batch) -> tuple[Values, Batch]:
    return values(task.terminal_cost, x), gradients(task.terminal_cost, x)


@kernel()
def _terminal_curvature(task: Task, x: Batch, v: Batch) -> tuple[Batch]:
    return (curvatures(task.terminal_cost, x, v),)


@kernel()
def _drift_change(task: Task, x: Batch, v: Batch) -> tuple[Batch]:
    return jax.jvp(lambda x: _drift(task, x), (x,), (v,))[1:]


@kernel()
def _stage_changes(task: Task, x: Batch, costate: Batch, v: Batch) -> tuple[Batch, Batch]:
    def slopes(x: Batch) -> tuple[Batch, Batch]:
        drift, pull_back = jax.vjp(lambda x: _drift(task, x), x)
        return drift, gradients(task.running_cost, x) + pull_back(costate)[0]

    return jax.jvp(slopes, (x,), (v,))[1]
