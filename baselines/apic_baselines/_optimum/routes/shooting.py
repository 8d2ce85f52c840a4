"""Shooting on Pontryagin's Hamiltonian system, in continuous time.

The costate's errors grow exponentially along a shot. So the horizon is cut into segments, which
Newton's method joins, starting from the best route of the direct method.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array
from scipy.sparse.linalg import splu

from apic_baselines._optimum.model import Model, finite, one_blas_thread
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.unsuited import Unsuited
from apic_baselines._theory.pontryagin import pontryagin
from apic_gym import Task, load_task
from apic_gym._interface import space_of, values
from apic_gym._interface.support import TaskSource, checks
from apic_gym._interface.xla import kernel

_TOLERANCE = 1e-4  # What an adaptive solve reaches in single precision.
_SIZE_LIMIT = 200  # Each segment has a dense Jacobian.
_MOST_SEGMENTS = 200  # The same, for the memory of them all.


@dataclasses.dataclass(frozen=True)
class Extremal:
    """A solution of Pontryagin's equations, at the task's n + 1 times.

    Attributes:
        times: (n + 1,).
        positions: x, (n + 1, N, d). In a periodic box, they are not wrapped.
        costates: λ, (n + 1, N, d).
        controls: u = −√μ·λ/γ on the driven coordinates, (n + 1, N, d).
        work: ∫|u|² dt.
        cost: ∫(γ/2·|u|² + q) dt + Ψ.
        residual: the largest mismatch between segments or at the end, relative to the path's scale.
        converged: whether the residual is below 10⁻⁴.
    """

    times: np.ndarray
    positions: np.ndarray
    costates: np.ndarray
    controls: np.ndarray
    work: float
    cost: float
    residual: float
    converged: bool


@one_blas_thread()
def shoot(
    task: TaskSource, *, hard_target: bool = False, start: Any = None, max_iterations: int = 30
) -> Extremal:
    """Solve the task without its noise, with an adaptive Diffrax solver. Warns if that fails.

    Args:
        task: a task, a preset or a task file.
        hard_target: end at a minimum of Ψ whatever the work, as the paper's shooting does.
            Otherwise λ(T) = ∇Ψ, which minimises the task's cost.
        start: positions (N, d). By default the task's start, or one draw from it.
        max_iterations: of Newton's method.
    """
    model, rng = Model(load_task(task, diffusion=0.0)), np.random.default_rng(0)
    task = model.task
    if task.stop is not None or model.is_curved:
        raise Unsuited(
            "shooting needs a flat space and a fixed duration: "
            "the 'pontryagin' policy, without hard_target, needs neither"
        )
    if model.size > _SIZE_LIMIT:
        raise Unsuited(
            f"shooting handles N·d up to {_SIZE_LIMIT}, and this task has {model.size}: "
            "the 'pontryagin' policy's direct method has no such limit"
        )
    x0 = model.starts(rng, 1) if start is None else checks.start(start, task.shape).reshape(1, -1)
    route = find_routes(model, x0.astype(float), rng)[0][0]
    problem = _Segments(model, route.path, route.costates, hard_target)
    nodes, states = problem.solve(max_iterations)

    residual = float(np.abs(problem.mismatch(nodes, states)).max())
    residual = residual if np.isfinite(residual) else np.inf
    if residual >= _TOLERANCE:
        warnings.warn(
            f"shooting has not converged (residual {residual:.1e}): check that V, q and Ψ are "
            "smooth, or try a smaller dt or more iterations",
            RuntimeWarning,
            stacklevel=2,
        )
    work, running = states[:, -1, -2:].sum(0).tolist()
    states = np.concatenate(
        [*(s[:m] for s, m in zip(states, problem.lengths, strict=True)), states[-1, -1:]]
    )
    x, costate = np.moveaxis(states[:, :-2].reshape(-1, 2, *task.shape), 1, 0)
    pushes = model.kicked(*(rows.reshape(len(rows), -1) for rows in (x, costate)))
    return Extremal(
        times=task.dt * np.arange(task.n_steps + 1),
        positions=x,
        costates=costate,
        controls=-pushes.reshape(x.shape) / task.control_weight,
        work=work,
        cost=task.control_weight / 2 * work + running + float(model.terminal(x[-1].ravel()).value),
        residual=residual,
        converged=residual < _TOLERANCE,
    )


class _Segments:
    """The boundary-value problem. Its unknowns are (x, λ) at the head of each segment."""

    def __init__(self, model: Model, path: np.ndarray, costates: np.ndarray, hard: bool) -> None:
        self.model, self.hard, self.start = model, hard, path[0]
        task, size = model.task, model.size
        steps = model.expand(path[:-1], costates, model.times(task.n_steps))
        jacobians, hessians = finite(steps.jacobian), finite(steps.hessian) * model.mobility
        rate = np.linalg.norm(jacobians, 2, (1, 2)).max()
        rate += np.sqrt(np.linalg.norm(hessians, 2, (1, 2)).max() / task.control_weight)
        # Errors then grow by e² at most along a segment.
        count = int(np.clip(np.ceil(rate * task.horizon / 2), 1, min(task.n_steps, _MOST_SEGMENTS)))
        heads = np.linspace(0, task.n_steps, count + 1).round().astype(int)
        self.lengths = np.diff(heads)
        within = np.minimum(np.arange(self.lengths.max() + 1), self.lengths[:, None])
        self.times = task.dt * (heads[:-1, None] + within)
        self.guess = np.hstack([path[heads[:-1]], costates[heads[:-1]]])
        length = max(np.ptp(path, axis=0).max(), 1e-2 * np.abs(path).max()) or 1.0
        momentum = max(np.abs(costates).max(), task.control_weight * length / task.horizon)
        self.scale = np.repeat([length, momentum], size)
        # Dividing the end condition by this makes it a relative error, however stiff Ψ is.
        stiffness = np.linalg.norm(np.nan_to_num(model.terminal_hessian(path[-1])), 2)
        self.end_scale = (stiffness * length + (0 if hard else momentum)) or 1.0

    def solve(self, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """Damped Gauss–Newton steps. Returns the nodes, and the states along each segment."""
        nodes, states = self.guess, self._states(self.guess)
        for _ in range(iterations):
            mismatch = self.mismatch(nodes, states)
            if not 1e-10 < np.abs(mismatch).max() < np.inf:  # Solved to rounding, or blown up.
                break
            jacobian = self._jacobian(nodes, states)
            if not np.isfinite(jacobian.data).all():
                break
            # The step of least norm, since a hard target may leave some directions free.
            normal = jacobian @ jacobian.T + 1e-12 * scipy.sparse.eye_array(len(mismatch))
            step = (jacobian.T @ splu(normal.tocsc()).solve(mismatch)).reshape(nodes.shape)
            for damping in 0.5 ** np.arange(8):
                trial = nodes - damping * step * self.scale
                trial_states = self._states(trial)
                if np.linalg.norm(self.mismatch(trial, trial_states)) < np.linalg.norm(mismatch):
                    nodes, states = trial, trial_states
                    break
            else:
                break
            if np.abs(mismatch).max() < _TOLERANCE / 100:  # A further step would meet only noise.
                break
        return nodes, states

    def mismatch(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The errors at the start, at each joint and at the end."""
        size, ends = self.model.size, states[:, -1, :-2]
        end = self.model.terminal(ends[-1, :size]).slope - (0 if self.hard else ends[-1, size:])
        begin = (nodes[0, :size] - self.start) / self.scale[0]
        joints = (ends[:-1] - nodes[1:]) / self.scale
        return np.concatenate([begin, joints.ravel(), end / self.end_scale])

    def _jacobian(self, nodes: np.ndarray, states: np.ndarray) -> Any:
        size, count = self.model.size, len(nodes)
        flows = np.array(_sensitivities(self.model.task, nodes, self.times, self.scale), float)
        flows *= self.scale
        hessian = self.model.terminal_hessian(states[-1, -1, :size])
        end = np.hstack([hessian, np.eye(size) * (0 if self.hard else -1)]) / self.end_scale
        blocks = [*(flows[:-1] / self.scale[:, None]), end @ flows[-1]]
        diagonal = scipy.sparse.block_diag([scipy.sparse.coo_array(block) for block in blocks])
        shift = scipy.sparse.eye_array((2 * count - 1) * size, 2 * count * size, k=2 * size)
        begin = scipy.sparse.eye_array(size, 2 * count * size)
        return scipy.sparse.vstack([begin, diagonal - shift]).tocsr()

    def _states(self, nodes: np.ndarray) -> np.ndarray:
        return np.array(_segments(self.model.task, nodes, self.times, self.scale), float)


def _segment(task: Task, node: Array, times: Array, scale: Array) -> Array:
    """(x, λ, ∫|u|², ∫q) along one segment."""
    import diffrax  # Slow to import, and only shooting needs it.

    def field(t: Any, state: Array, _: Any) -> Array:
        x, costate = state[:-2].reshape(2, *task.shape, 1)
        t, x = t + times[0], space_of(task).wrapped(x)
        rates = pontryagin(task, t, x, costate)
        integrands = jnp.sum(rates.control**2)[None], values(task.running_cost, x, t)
        return jnp.concatenate([rates.x.ravel(), rates.costate.ravel(), *integrands])

    tolerance = 1e-9 if node.dtype == jnp.float64 else 1e-6
    floor = tolerance * jnp.concatenate([scale, jnp.full(2, jnp.inf, scale.dtype)])
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0.0,
        t1=times[-1] - times[0],
        dt0=times[1] - times[0],
        y0=jnp.pad(node, (0, 2)),
        saveat=diffrax.SaveAt(ts=times - times[0]),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=floor),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys


@kernel()
def _segments(task: Task, nodes: Array, times: Array, scale: Array) -> Array:
    return jax.lax.map(lambda each: _segment(task, each[0], each[1], scale), (nodes, times))


@kernel()
def _sensitivities(task: Task, nodes: Array, times: Array, scale: Array) -> Array:
    flow = jax.jacfwd(
        lambda node, times: _segment(task, node, times[jnp.array([0, 1, -1])], scale)[-1, :-2]
    )
    return jax.lax.map(lambda each: flow(*each), (nodes, times))
