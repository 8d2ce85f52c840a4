"""A task's step, its costs and their derivatives, for algorithms that run in NumPy."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from apic_baselines._optimum import kernels
from apic_baselines._optimum.landmarks import TaskLandmarks, declared_by
from apic_gym import Task
from apic_gym._interface import (
    Curved,
    check_own_start,
    driven_mask,
    is_steady,
    periods_of,
    space_of,
    start_of,
)
from apic_gym._interface.xla import flatten

_CHUNK_COORDINATES = 2**14  # Enough to hide a call's overhead, and few enough to stay in the cache.


Time = np.ndarray | float


class Fields(NamedTuple):
    """The velocity of a step without a kick, q and Ψ."""

    drift: np.ndarray
    running: np.ndarray
    terminal: np.ndarray


class Stage(NamedTuple):
    """A noise-free step at a given velocity: its cost, that cost's slope in x, and so on."""

    cost: np.ndarray
    slope: np.ndarray
    control: np.ndarray
    costate: np.ndarray  # Minus the cost's slope in the step's end.


class Terminal(NamedTuple):
    """Ψ and ∇Ψ."""

    value: np.ndarray
    slope: np.ndarray


class Expansion(NamedTuple):
    """The derivatives of a step.

    Attributes:
        jacobian: ∂drift_i/∂x_j at [i, j]. It need not be symmetric.
        flow: the same of the step's end, ∂advance_i/∂x_j.
        hessian: ∇²(q + costate·drift).
        steering: ∂advance_i/∂kick_j, or None if that is the identity.
    """

    jacobian: np.ndarray
    flow: np.ndarray
    hessian: np.ndarray
    steering: np.ndarray | None


class Extremes(NamedTuple):
    """What the fields range over, at some positions and at all steps.

    Attributes:
        least_running: the least q at each step, (n,).
        greatest_running: the greatest q, or infinity if q or the drift is anywhere not finite.
        fastest: the greatest size of the drift along each coordinate.
    """

    least_running: np.ndarray
    greatest_running: float
    fastest: np.ndarray


class Model:
    """Evaluates a task on arrays of flat positions (..., N·d), of any length, in double precision.

    JAX does the work in single precision and in chunks of one size, so each method compiles once.
    The time t broadcasts against the positions' leading axes. They need not be wrapped.

    Attributes:
        task: the task, with plain numbers.
        device_task: the same on the device, to pass to kernels.
        size: N·d.
        driven: a flag for each coordinate.
        periods: of each coordinate, with 0 where it has none. None if none has.
        is_steady, is_curved: whether nothing depends on time, and whether there is a surface.
    """

    def __init__(self, task: Task, inner_size: int = 0) -> None:
        """`inner_size` is that of a larger task, if this one's functions evaluate its."""
        self.task, self.device_task = task, flatten(task)
        self.size = task.shape[0] * task.shape[1]
        check_own_start(task)
        self.is_steady, self.is_curved = is_steady(task), isinstance(task.space, Curved)
        self.driven = driven_mask(task).ravel()
        periods = np.tile(periods_of(space_of(task), task.shape[1]), task.shape[0])
        self.periods = periods if periods.any() else None
        fitting = 2 ** np.floor(np.log2(_CHUNK_COORDINATES / max(self.size, inner_size)))
        self._chunk = int(np.clip(fitting, 8, 2048))

    @functools.cached_property
    def landmarks(self) -> TaskLandmarks:
        """What the task's parts declare. In a box, each point is the image nearest the start."""
        near = start_of(self.task).centre.mean(0)
        found = [declared_by(getattr(self.task, field), near) for field in TaskLandmarks._fields]
        if self.periods is not None:
            offsets = (nearest(each.points - near, self.periods[: len(near)]) for each in found)
            found = [f._replace(points=near + o) for f, o in zip(found, offsets, strict=True)]
        return TaskLandmarks(*found)

    @functools.cached_property
    def length(self) -> float:
        """A length in the task's own units, for where positions offer none, as at the origin.

        It is how far the noise, or work as large as Ψ at the start, takes a particle.
        """
        task, start = self.task, self.starts(np.random.default_rng(0), 1)
        worth = abs(finite(self.terminal(start).value).item()) / task.control_weight
        return float(np.sqrt(2 * task.horizon * self.mobility * (task.diffusion + worth))) or 1.0

    @functools.cached_property
    def kick_scales(self) -> np.ndarray:
        """How far a unit kick moves each coordinate, at a typical start: √μ, or 0 if undriven."""
        if callable(self.task.mobility):
            x = self.starts(np.random.default_rng(0), 8)
            return self._map(kernels.move, 0.0, x, np.ones_like(x))[0].mean(0)
        return np.sqrt(np.broadcast_to(self.task.mobility, self.task.shape)).ravel() * self.driven

    @property
    def mobility(self) -> float:
        """The highest of a driven coordinate, at a typical start."""
        return float(self.kick_scales.max() ** 2)

    @property
    def pricing_scales(self) -> np.ndarray:
        """`kick_scales` to divide by: an undriven coordinate is priced as the cheapest other."""
        return np.where(self.driven, self.kick_scales, self.mobility**0.5)

    @property
    def has_even_kicks(self) -> bool:
        """Whether a kick moves the particles by `kick_scales` wherever they are."""
        return not (self.is_curved or callable(self.task.mobility))

    @property
    def is_additive(self) -> bool:
        """Whether the kick simply adds to the step."""
        return self.has_even_kicks and bool(np.all(self.kick_scales == 1))

    @property
    def is_invertible(self) -> bool:
        """Whether any path of full length can be had, and fixes its kicks."""
        return bool(self.driven.all()) and not self.is_curved and self.task.stop is None

    def times(self, steps: int) -> np.ndarray:
        """At which the last so many steps begin."""
        return self.task.dt * np.arange(self.task.n_steps - steps, self.task.n_steps)

    def some_times(self, *shape: int) -> np.ndarray:
        """Steps' times for an array of probes: all over the horizon, and the same at each call."""
        steps = np.random.default_rng(0).permutation(1 if self.is_steady else self.task.n_steps)
        return self.task.dt * np.resize(steps, shape)

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` starts."""
        if not callable(self.task.start) and self.task.space is None:
            return np.tile(np.ravel(self.task.start), (count, 1))
        keys = [new_key(rng) for _ in range(0, count, kernels.STARTS)]
        return np.concatenate([kernels.starts(self.device_task, k) for k in keys], dtype=float)[
            :count
        ]

    def fields(self, x: np.ndarray, t: Time = 0.0) -> Fields:
        """The drift and the costs."""
        return Fields(*self._map(kernels.fields, t, x))

    def extremes(self, x: np.ndarray) -> Extremes:
        """Of the fields at positions (P, N·d). Every position is examined at every step."""
        if self.is_steady:  # This needs no compilation of its own.
            drift, running, _ = self.fields(x)
            pieces = [kernels.extremes_of(drift.T, running)]
        else:
            chunks = np.resize(x, (-(-len(x) // self._chunk), self._chunk, self.size))
            pieces = [kernels.extremes(self.device_task, self.batch(each)) for each in chunks]
        least, greatest, fastest = (np.array(each, float) for each in zip(*pieces, strict=True))
        return Extremes(
            least_running=np.broadcast_to(least.min(0), self.task.n_steps),
            greatest_running=float(greatest.max()),
            fastest=fastest.reshape(-1, self.size).max(0),
        )

    def stops(self, x: np.ndarray) -> np.ndarray:
        """Whether the task's stop holds."""
        if self.task.stop is None:
            return np.zeros(x.shape[:-1], bool)
        return self._map(kernels.stopped, 0.0, x)[0] > 0

    def kicked(self, x: np.ndarray, kick: np.ndarray, t: Time = 0.0) -> np.ndarray:
        """How a small kick changes the step."""
        return kick if self.is_additive else self._map(kernels.kick_change, t, x, kick, 0 * x)[0]

    def stage(self, x: np.ndarray, velocity: np.ndarray, t: Time = 0.0) -> Stage:
        """The step from x at `velocity`, as far as the driven coordinates can make it."""
        return Stage(*self._map(kernels.stage, t, x, velocity))

    def terminal(self, x: np.ndarray) -> Terminal:
        """Ψ and ∇Ψ."""
        return Terminal(*self._map(kernels.terminal, 0.0, x))

    def terminal_curvature(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """∇²Ψ·v."""
        return self._map(kernels.terminal_curvature, 0.0, x, v)[0]

    def terminal_hessian(self, x: np.ndarray) -> np.ndarray:
        """∇²Ψ."""
        return self.terminal_curvature(x[..., None, :], np.eye(self.size))

    def stiffness(self, x: np.ndarray, v: np.ndarray, t: Time = 0.0) -> np.ndarray:
        """√μ·∇²V·√μ·v/η, whose eigenvalues are the rates at which the forces relax."""
        return self._map(kernels.stiffness, t, x, v)[0]

    def expand(
        self, x: np.ndarray, costate: ArrayLike = 0.0, t: Time = 0.0, control: ArrayLike = 0.0
    ) -> Expansion:
        """The step's derivatives at x, under a control."""
        x, costate, control = (a[..., None, :] for a in np.broadcast_arrays(x, costate, control))
        t, units = np.expand_dims(t, -1), np.eye(self.size)
        # Row j is the change along coordinate j, which is a column of the matrix.
        changes = self._map(kernels.stage_changes, t, x, units, control, costate)
        jacobian, hessian = (rows.mT for rows in changes)
        steering = None
        if not self.is_additive:
            steering = self._map(kernels.kick_change, t, x, units, control)[0].mT
        return Expansion(jacobian, units + self.task.dt * jacobian, hessian, steering)

    def batch(self, x: np.ndarray) -> Any:
        """Turn B configurations, flat or not, into a batch (N, d, B)."""
        columns = np.ascontiguousarray(x.reshape(len(x), -1).T, np.float32)
        return columns.reshape(*self.task.shape, -1)

    def _map(self, function: Callable[..., Any], t: Time, *given: np.ndarray) -> list[np.ndarray]:
        arrays = np.broadcast_arrays(*given)
        lead = arrays[0].shape[:-1]
        count = int(np.prod(lead))
        padding = (0, -count % self._chunk), (0, 0)
        with np.errstate(over="ignore"):
            rows = [a.astype(np.float32, order="C").reshape(count, self.size) for a in arrays]
        rows = [np.pad(a, padding, "edge") for a in rows]
        times = np.resize(np.broadcast_to(np.float32(t), lead), len(rows[0]))
        cuts = (slice(i, i + self._chunk) for i in range(0, count, self._chunk))
        chunks = [
            function(self.device_task, times[cut], *(self.batch(a[cut]) for a in rows))
            for cut in cuts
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


def nearest(offsets: Any, periods: Any) -> Any:
    """Offsets to the nearest image, in NumPy or JAX. `periods` are 0 on open axes, or None."""
    if periods is None:
        return offsets
    turns = (offsets * ((periods > 0) / (periods + (periods == 0)))).round()
    return (offsets - periods * turns).astype(offsets.dtype)
