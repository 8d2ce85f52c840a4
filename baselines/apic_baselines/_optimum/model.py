"""A NumPy interface to a task's dynamics, its costs and their derivatives.

The notation is V for the potential, q for the running cost, Ψ for the terminal cost and μ for the
mobility. A kick is the displacement that control and noise give in one step.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from apic_baselines._optimum import kernels
from apic_baselines._optimum.landmarks import TaskLandmarks, declared_landmarks
from apic_gym import Task
from apic_gym._interface import TaskInfo, flatten, periodic

# The coordinates in one compiled call: enough to hide its overhead, and few enough for the cache.
_CHUNK_COORDINATES = 2**14


Time = np.ndarray | float


class States(NamedTuple):
    """P states, as the number of steps taken, (P,), and the flat positions, (P, N·d)."""

    k: np.ndarray
    x: np.ndarray

    def select(self, indices: Any) -> "States":
        """Return the states with these indices."""
        return States(self.k[indices], self.x[indices])


class Fields(NamedTuple):
    """The drift (..., N·d), the running cost q and the terminal cost Ψ at some positions.

    The drift is the velocity of a step without control or noise.
    """

    drift: np.ndarray
    running: np.ndarray
    terminal: np.ndarray


class InverseStep(NamedTuple):
    """The inverse dynamics of a noise-free step: the control that gives it a prescribed velocity.

    Attributes:
        cost: the step's control cost plus its running cost.
        slope: the gradient of that cost with respect to the step's start, at a fixed velocity.
        control: the control that produces the velocity.
        costate: minus the gradient of the cost with respect to the step's end point.
    """

    cost: np.ndarray
    slope: np.ndarray
    control: np.ndarray
    costate: np.ndarray


class Terminal(NamedTuple):
    """The terminal cost Ψ and its gradient ∇Ψ."""

    value: np.ndarray
    slope: np.ndarray


class Expansion(NamedTuple):
    """The derivatives of one step, each a matrix (..., N·d, N·d).

    Attributes:
        jacobian: ∂drift_i/∂x_j at [i, j]. It need not be symmetric.
        state_jacobian: the Jacobian of the next positions with respect to x, 1 + dt·jacobian.
        hessian: the Hessian of running cost + costate·drift with respect to x.
        kick_jacobian: the Jacobian of the next positions with respect to the kick (the step's input
            of control and noise), or None if that is the identity.
    """

    jacobian: np.ndarray
    state_jacobian: np.ndarray
    hessian: np.ndarray
    kick_jacobian: np.ndarray | None


class Extremes(NamedTuple):
    """The extreme values of the running cost q and the drift, over some positions and all steps.

    Attributes:
        least_running: the minimum of q at each step, (n,).
        greatest_running: the maximum of q, or infinity if q or the drift is not finite somewhere.
        fastest: the largest absolute drift along each coordinate, (N·d,).
    """

    least_running: np.ndarray
    greatest_running: float
    fastest: np.ndarray


class Model:
    """Evaluates a task on NumPy arrays of flat positions, (..., N·d), with any leading shape.

    A row holds the d coordinates of each of the N particles. Results are float64, although JAX
    computes them in single precision. Arrays are evaluated in chunks of a fixed size, so that each
    method compiles only once. The time t broadcasts against the leading axes of the positions.
    Positions need not be wrapped into a periodic box.

    Attributes:
        task: the task, with its parameters on the host. Changing one of them changes no other.
        device_task: the task on the device, to pass to compiled functions.
        size: the number of coordinates, N·d.
        driven: whether the control acts on each coordinate, (N·d,).
        periods: the period of each coordinate, or 0 for one that is not periodic, (N·d,). It is
            None if no coordinate is periodic.
        is_steady: whether the task is independent of time.
        is_curved: whether the particles move on a curved surface.
    """

    def __init__(self, task: Task, inner_size: int = 0) -> None:
        """Check the task's start, and choose the size of the chunks.

        If this task's functions evaluate a larger task internally, pass that task's number of
        coordinates as `inner_size`, so that the chunks are small enough for it.
        """
        self.task = task = TaskInfo(task).detached
        if TaskInfo(task).potential_control:
            # The weight has no effect on such a task, but heuristics take their scales from it.
            # Dragging a particle at the speed v dissipates η·v², which is γ/2·v² for γ = 2η.
            self.task = task = task.replace(control_weight=2 * task.friction)
        self.device_task = flatten(task)
        self.size = task.shape[0] * task.shape[1]
        TaskInfo(task).check_start()
        self.is_steady = TaskInfo(task).is_time_independent
        self.is_curved = TaskInfo(task).is_curved
        self.driven = TaskInfo(task).driven.ravel()
        periods = np.tile(TaskInfo(task).periods, task.shape[0])
        self.periods = periods if periods.any() else None
        power_of_two = 2 ** np.floor(np.log2(_CHUNK_COORDINATES / max(self.size, inner_size)))
        self._chunk = int(np.clip(power_of_two, 8, 2048))

    @functools.cached_property
    def landmarks(self) -> TaskLandmarks:
        """The wells, hills and stopping regions that the task's parts declare.

        In a periodic box, each point is the periodic image nearest to the start's centroid.
        """
        near = TaskInfo(self.task).start.centre.mean(0)
        found = [
            declared_landmarks(getattr(self.task, field), near) for field in TaskLandmarks._fields
        ]
        if self.periods is not None:
            offsets = (
                periodic.minimum_image(each.points - near, self.periods[: len(near)])
                for each in found
            )
            found = [f._replace(points=near + o) for f, o in zip(found, offsets, strict=True)]
        return TaskLandmarks(*found)

    @functools.cached_property
    def length(self) -> float:
        """A typical length of the task, for use where the positions themselves give no scale.

        This is the distance that a particle covers within the horizon, by diffusion and by a
        control that costs as much as the terminal cost at the start. If that distance is zero, the
        length is 1.
        """
        task, start = self.task, self.starts(np.random.default_rng(0), 1)
        cost = abs(zero_non_finite(self.terminal(start).value).item())
        spread = TaskInfo(task).diffusions.max() + cost / (task.control_weight or np.inf)
        return float(np.sqrt(2 * task.horizon * self.mobility * spread)) or 1.0

    @functools.cached_property
    def kick_scales(self) -> np.ndarray:
        """How far a unit kick moves each coordinate at a typical start: √μ, or 0 if undriven."""
        if callable(self.task.mobility):
            x = self.starts(np.random.default_rng(0), 8)
            return self._map_in_chunks(kernels.move, 0.0, x, np.ones_like(x))[0].mean(0)
        return np.sqrt(np.broadcast_to(self.task.mobility, self.task.shape)).ravel() * self.driven

    @property
    def mobility(self) -> float:
        """The largest mobility μ of any driven coordinate, at a typical start."""
        return float(self.kick_scales.max() ** 2)

    @property
    def nonzero_kick_scales(self) -> np.ndarray:
        """`kick_scales` without zeros, for converting a displacement into a kick by division.

        An undriven coordinate gets the scale of the most mobile driven coordinate.
        """
        return np.where(self.driven, self.kick_scales, self.mobility**0.5)

    @property
    def has_constant_mobility(self) -> bool:
        """Whether the effect of a kick is the same at all positions, and given by `kick_scales`."""
        return not (self.is_curved or callable(self.task.mobility))

    @property
    def is_additive(self) -> bool:
        """Whether a kick is added to the positions unchanged, on every coordinate."""
        return self.has_constant_mobility and bool(np.all(self.kick_scales == 1))

    @property
    def is_invertible(self) -> bool:
        """Whether every path over the full horizon is feasible, and determines its kicks."""
        return bool(self.driven.all()) and not self.is_curved and self.task.stop is None

    def times(self, steps: int) -> np.ndarray:
        """Return the times at which the task's last `steps` steps begin."""
        return self.task.dt * np.arange(self.task.n_steps - steps, self.task.n_steps)

    def probe_times(self, *shape: int) -> np.ndarray:
        """Return an array of this shape with the times of steps from all over the horizon.

        The order is shuffled, but the same at each call. For a steady task, all the times are 0.
        """
        steps = np.random.default_rng(0).permutation(1 if self.is_steady else self.task.n_steps)
        return self.task.dt * np.resize(steps, shape)

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` flat starts, (count, N·d), from the task's start distribution."""
        if not callable(self.task.start) and self.task.space is None:
            return np.tile(np.ravel(self.task.start), (count, 1))
        keys = [new_key(rng) for _ in range(0, count, kernels.STARTS)]
        batches = [kernels.starts(self.device_task, key) for key in keys]
        return np.concatenate(batches, dtype=float)[:count]

    def fields(self, x: np.ndarray, t: Time = 0.0) -> Fields:
        """Return the drift, the running cost and the terminal cost at positions x and time t."""
        return Fields(*self._map_in_chunks(kernels.drift_and_costs, t, x))

    def extremes(self, x: np.ndarray) -> Extremes:
        """Return the extremes of the running cost and the drift over x (P, N·d) and all steps."""
        if self.is_steady:  # Reuse `fields`, to avoid compiling another function.
            drift, running, _ = self.fields(x)
            pieces = [kernels.extremes_of(drift.T, running)]
        else:
            # Repeated positions fill the last chunk, and do not change the extremes.
            chunks = np.resize(x, (-(-len(x) // self._chunk), self._chunk, self.size))
            pieces = [kernels.extremes(self.device_task, self.batch(each)) for each in chunks]
        least, greatest, fastest = (np.array(each, float) for each in zip(*pieces, strict=True))
        return Extremes(
            least_running=np.broadcast_to(least.min(0), self.task.n_steps),
            greatest_running=float(greatest.max()),
            fastest=fastest.reshape(-1, self.size).max(0),
        )

    def stops(self, x: np.ndarray) -> np.ndarray:
        """Return whether each configuration in x lies in the task's stopping region."""
        if self.task.stop is None:
            return np.zeros(x.shape[:-1], bool)
        return self._map_in_chunks(kernels.stopped, 0.0, x)[0] > 0

    def kick_displacement(self, x: np.ndarray, kick: np.ndarray, t: Time = 0.0) -> np.ndarray:
        """Return the displacement that `kick` adds to a step from x, to first order in the kick.

        A kick is a step's input of control and noise, before the mobility scales it.
        """
        return (
            kick
            if self.is_additive
            else self._map_in_chunks(kernels.kick_change, t, x, kick, 0 * x)[0]
        )

    def inverse_step(self, x: np.ndarray, velocity: np.ndarray, t: Time = 0.0) -> InverseStep:
        """Return the control and the cost of a noise-free step from x with the given velocity.

        The velocity is matched only on the driven coordinates.
        """
        return InverseStep(*self._map_in_chunks(kernels.inverse_step, t, x, velocity))

    def terminal(self, x: np.ndarray) -> Terminal:
        """Return the terminal cost Ψ and its gradient at x."""
        return Terminal(*self._map_in_chunks(kernels.terminal, 0.0, x))

    def terminal_curvature(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the Hessian-vector product ∇²Ψ·v of the terminal cost at x."""
        return self._map_in_chunks(kernels.terminal_curvature, 0.0, x, v)[0]

    def terminal_hessian(self, x: np.ndarray) -> np.ndarray:
        """Return the Hessian ∇²Ψ of the terminal cost at x, (..., N·d, N·d)."""
        return self.terminal_curvature(x[..., None, :], np.eye(self.size))

    def stiffness(self, x: np.ndarray, v: np.ndarray, t: Time = 0.0) -> np.ndarray:
        """Return the product of the stiffness matrix √μ·∇²V·√μ/η at x with the vector v.

        V is the potential, μ the mobility and η the friction. The matrix's eigenvalues are the
        rates at which the positions relax in the potential.
        """
        return self._map_in_chunks(kernels.stiffness, t, x, v)[0]

    def expand(
        self, x: np.ndarray, costate: ArrayLike = 0.0, t: Time = 0.0, control: ArrayLike = 0.0
    ) -> Expansion:
        """Return the derivatives of the noise-free step from x under `control`.

        `costate` affects only the Hessian, which is that of running cost + costate·drift.
        """
        x, costate, control = (a[..., None, :] for a in np.broadcast_arrays(x, costate, control))
        t, identity = np.expand_dims(t, -1), np.eye(self.size)
        # Row j of each result is the derivative along coordinate j, so the results are transposed.
        changes = self._map_in_chunks(kernels.step_derivatives, t, x, identity, control, costate)
        jacobian, hessian = (rows.mT for rows in changes)
        kick_jacobian = None
        if not self.is_additive:
            kick_jacobian = self._map_in_chunks(kernels.kick_change, t, x, identity, control)[0].mT
        return Expansion(jacobian, identity + self.task.dt * jacobian, hessian, kick_jacobian)

    def batch(self, x: np.ndarray) -> Any:
        """Convert B configurations, (B, N·d) or (B, N, d), into a float32 batch (N, d, B)."""
        columns = np.ascontiguousarray(x.reshape(len(x), -1).T, np.float32)
        return columns.reshape(*self.task.shape, -1)

    def _map_in_chunks(
        self, function: Callable[..., Any], t: Time, *inputs: np.ndarray
    ) -> list[np.ndarray]:
        """Apply a function from `kernels` to arrays (..., N·d), in padded chunks of a fixed size.

        The arrays and t are broadcast against each other. Each output of the function becomes a
        float64 array: (...) if it is one number per configuration, or else (..., N·d).
        """
        arrays = np.broadcast_arrays(*inputs)
        leading = arrays[0].shape[:-1]
        count = int(np.prod(leading))
        padding = (0, -count % self._chunk), (0, 0)
        with np.errstate(over="ignore"):
            rows = [a.astype(np.float32, order="C").reshape(count, self.size) for a in arrays]
        rows = [np.pad(a, padding, "edge") for a in rows]
        times = np.resize(np.broadcast_to(np.float32(t), leading), len(rows[0]))
        cuts = (slice(i, i + self._chunk) for i in range(0, count, self._chunk))
        chunks = [
            function(self.device_task, times[cut], *(self.batch(a[cut]) for a in rows))
            for cut in cuts
        ]
        results = []
        for pieces in zip(*chunks, strict=True):
            if pieces[0].ndim == 1:
                results.append(np.concatenate(pieces, dtype=float)[:count].reshape(leading))
            else:
                flat = [np.asarray(piece).reshape(self.size, -1).T for piece in pieces]
                results.append(
                    np.concatenate(flat, dtype=float)[:count].reshape(*leading, self.size)
                )
        return results


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, for code that works on many small matrices.

    On a busy machine, BLAS's threads make such code 100 times slower.
    """
    with threadpool_limits(1, "blas"):
        yield


def new_key(rng: np.random.Generator) -> np.ndarray:
    """Draw a random key as two 32-bit words, which `episode_key` converts to a JAX key."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def zero_non_finite(array: np.ndarray) -> np.ndarray:
    """Return the array with NaN and infinite entries replaced by 0."""
    return np.nan_to_num(array, posinf=0, neginf=0)
