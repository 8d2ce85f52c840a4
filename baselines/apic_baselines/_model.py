"""A task's functions and their derivatives, for algorithms that run in NumPy."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits

from apic_gym import Task, _dynamics
from apic_gym._compile import flatten, kernel
from apic_gym._parts.base import curvatures, gradients, landmarks, values
from apic_gym._parts.landmarks import Landmarks
from apic_gym._task import start_of
from apic_gym._types import Batch, Values


class TaskLandmarks(NamedTuple):
    """The landmarks of V, q and Ψ."""

    potential: Landmarks
    running_cost: Landmarks
    terminal_cost: Landmarks

    @property
    def attractions(self) -> Landmarks:
        """The wells of the two costs, and all landmarks of V: even a hill can give a push."""
        wells = (each.select(each.heights < 0) for each in (self.running_cost, self.terminal_cost))
        return Landmarks.joined([self.potential, *wells], self.potential.points.shape[1])


class Model:
    """Evaluates a task on arrays of flat positions (..., N·d), of any length, in double precision.

    JAX does the work in single precision and in chunks of one size, so each method compiles once.

    Attributes:
        task: the task, with plain numbers.
        device_task: the same on the device, to pass to kernels.
        size: N·d.
    """

    def __init__(self, task: Task, inner_size: int = 0) -> None:
        """`inner_size` is that of a larger task, if this one's functions evaluate its."""
        self.task, self.device_task = task, flatten(task)
        self.size = task.shape[0] * task.shape[1]
        self._chunk = int(
            np.clip(2 ** np.floor(np.log2(16384 / max(self.size, inner_size))), 8, 2048)
        )

    @functools.cached_property
    def landmarks(self) -> TaskLandmarks:
        """The wells and hills that the task's parts declare."""
        near = start_of(self.task).centre.mean(0)
        return TaskLandmarks(
            *(landmarks(getattr(self.task, f), near) for f in TaskLandmarks._fields)
        )

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` starts."""
        if not callable(self.task.start):
            return np.tile(np.ravel(self.task.start), (count, 1))
        chunks = [_starts(self.device_task, new_key(rng)) for _ in range(0, count, 256)]
        return np.concatenate(chunks, dtype=float)[:count]

    def fields(self, x: np.ndarray) -> list[np.ndarray]:
        """The drift −∇V/η, q and Ψ."""
        return self._map(_fields, x)

    def stage(self, x: np.ndarray, velocity: np.ndarray) -> list[np.ndarray]:
        """Of a noise-free step from x at `velocity`: the cost, its gradient in x, the control."""
        return self._map(_stage, x, velocity)

    def terminal(self, x: np.ndarray) -> list[np.ndarray]:
        """Ψ and ∇Ψ."""
        return self._map(_terminal, x)

    def terminal_curvature(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """∇²Ψ·v."""
        return self._map(_terminal_curvature, *np.broadcast_arrays(x, v))[0]

    def potential_curvature(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """∇²V·v/η."""
        return -self._map(_drift_change, x, v)[0]

    def terminal_hessian(self, x: np.ndarray) -> np.ndarray:
        """∇²Ψ."""
        return self.terminal_curvature(x[..., None, :], np.eye(self.size))

    def stage_hessians(self, x: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        """The drift's Jacobian and ∇²(q + costate·drift)."""
        inputs = np.broadcast_arrays(x[..., None, :], costate[..., None, :], np.eye(self.size))
        return self._map(_stage_curvatures, *inputs)

    def batch(self, x: np.ndarray) -> Any:
        """Turn rows (B, N·d) into a batch (N, d, B)."""
        return np.ascontiguousarray(x.T, np.float32).reshape(*self.task.shape, -1)

    def _map(self, function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
        lead = arrays[0].shape[:-1]
        count = int(np.prod(lead))
        padding = (0, -count % self._chunk), (0, 0)
        with np.errstate(over="ignore"):
            rows = [a.reshape(count, self.size).astype(np.float32) for a in arrays]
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


def draw_starts(task: Task, key: Array, count: int) -> Batch:
    """Draw a batch of starts inside compiled code."""
    keys = jax.random.split(key, count)
    x = jax.vmap(lambda key: _dynamics.draw_start(task, key), out_axes=-1)(keys)
    return x.astype(jnp.float32)


@kernel()
def _starts(task: Task, key: Array) -> Array:
    return draw_starts(task, _dynamics.episode_key(key), 256).reshape(-1, 256).T


@kernel()
def _fields(task: Task, x: Batch) -> tuple[Batch, Values, Values]:
    return _dynamics.drift(task, x), values(task.running_cost, x), _dynamics.terminal_cost(task, x)


@kernel()
def _stage(task: Task, x: Batch, velocity: Batch) -> tuple[Values, Batch, Batch]:
    def cost(x: Batch) -> tuple[Values, Batch]:
        u = velocity - _dynamics.drift(task, x)
        return _dynamics.step_costs(task, x, u).cost, u

    value, pull_back, u = jax.vjp(cost, x, has_aux=True)
    return value, pull_back(jnp.ones_like(value))[0], u


@kernel()
def _terminal(task: Task, x: Batch) -> tuple[Values, Batch]:
    return _dynamics.terminal_cost(task, x), gradients(task.terminal_cost, x)


@kernel()
def _terminal_curvature(task: Task, x: Batch, v: Batch) -> tuple[Batch]:
    return (curvatures(task.terminal_cost, x, v),)


@kernel()
def _drift_change(task: Task, x: Batch, v: Batch) -> tuple[Batch]:
    return (_dynamics.drift_change(task, x, v),)


@kernel()
def _stage_curvatures(task: Task, x: Batch, costate: Batch, v: Batch) -> tuple[Batch, Batch]:
    def slopes(x: Batch) -> tuple[Batch, Batch]:
        drift, pull_back = jax.vjp(lambda x: _dynamics.drift(task, x), x)
        return drift, gradients(task.running_cost, x) + pull_back(costate)[0]

    return jax.jvp(slopes, (x,), (v,))[1]
