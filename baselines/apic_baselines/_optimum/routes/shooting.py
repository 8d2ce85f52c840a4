"""Multiple shooting on Pontryagin's equations for the position x and the costate λ.

The equations are solved in continuous time. Errors in the costate grow exponentially as they are
integrated, so the horizon is cut into segments, and Newton's method makes the segments join up.
The initial guess is the best route that `find_routes` finds for the task in discrete time.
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

from apic_baselines._optimum.model import Model, one_blas_thread, zero_non_finite
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.unsuited import Unsuited
from apic_baselines._theory.pontryagin import pontryagin
from apic_gym import Force, Task, load_task
from apic_gym._interface import TaskInfo, TaskSource, checks, fields, kernel

_TOLERANCE = 1e-4  # The residual that an adaptive ODE solver can reach in single precision.
_MAX_COORDINATES = 200  # Each segment has a dense Jacobian, with 2·N·d rows and columns.
_MAX_SEGMENTS = 200  # This bounds the memory that all those Jacobians take together.


@dataclasses.dataclass(frozen=True)
class Extremal:
    """A solution of Pontryagin's equations, at the task's n + 1 times.

    Attributes:
        times: (n + 1,).
        positions: x, (n + 1, N, d). In a periodic box, they are not wrapped.
        costates: λ, (n + 1, N, d).
        controls: u = −√μ·λ/γ on the driven coordinates, (n + 1, N, d). μ is the mobility, and γ
            the control weight.
        work: ∫|u|² dt.
        cost: ∫(γ/2·|u|² + running cost) dt + terminal cost.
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
    """Solve Pontryagin's equations for the task without noise, by multiple shooting.

    The equations are integrated with an adaptive Diffrax solver. If the shooting does not converge,
    this gives a `RuntimeWarning` and returns the last iterate. A task with a stopping region, a
    curved surface or over 200 coordinates raises `Unsuited`, which is a ValueError.

    Args:
        task: a task, a preset or a task file.
        hard_target: whether to end at a minimum of the terminal cost Ψ however much work that
            takes, as the paper's shooting does. Otherwise the final costate is λ(T) = ∇Ψ, which
            minimises the task's cost.
        start: positions (N, d). By default the task's start, or one draw from it if it is random.
        max_iterations: the largest number of Newton iterations.
    """
    model = Model(load_task(task, diffusion=0.0, ambient_diffusion=0.0))
    if not isinstance(model.task.actuator, Force):
        raise Unsuited("Pontryagin's equations are solved for the actuator Force only")
    rng = np.random.default_rng(0)
    task = model.task
    if task.stop is not None or model.is_curved:
        raise Unsuited(
            "shooting needs a flat space and a fixed duration: "
            "the 'pontryagin' policy, without hard_target, needs neither"
        )
    if model.size > _MAX_COORDINATES:
        raise Unsuited(
            f"shooting handles N·d up to {_MAX_COORDINATES}, and this task has {model.size}: "
            "the 'pontryagin' policy's direct method has no such limit"
        )
    x0 = model.starts(rng, 1) if start is None else checks.start(start, task.shape).reshape(1, -1)
    route = find_routes(model, x0.astype(float), rng)[0][0]
    problem = _BoundaryValueProblem(model, route.path, route.costates, hard_target)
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
    work, running_cost = states[:, -1, -2:].sum(0).tolist()
    # Join the segments, without their padding and without repeating the points where they meet.
    pieces = [segment[:steps] for segment, steps in zip(states, problem.step_counts, strict=True)]
    states = np.concatenate([*pieces, states[-1, -1:]])
    x, costate = np.moveaxis(states[:, :-2].reshape(-1, 2, *task.shape), 1, 0)
    # This is √μ·λ, where μ is the mobility.
    scaled_costate = model.kick_displacement(x.reshape(len(x), -1), costate.reshape(len(x), -1))
    terminal_cost = float(model.terminal(x[-1].ravel()).value)
    return Extremal(
        times=task.dt * np.arange(task.n_steps + 1),
        positions=x,
        costates=costate,
        controls=-scaled_costate.reshape(x.shape) / task.control_weight,
        work=work,
        cost=task.control_weight / 2 * work + running_cost + terminal_cost,
        residual=residual,
        converged=residual < _TOLERANCE,
    )


class _BoundaryValueProblem:
    """The equations of multiple shooting, and Newton's method for them.

    The horizon is cut into segments. The unknowns, called `nodes`, are the position and the costate
    (x, λ) at the start of each segment, (segments, 2·N·d). Integrating from them gives the
    `states`, (segments, times, 2·N·d + 2), whose last two columns are the work and the running cost
    since the segment's start. With `hard_target`, the path must end at a minimum of the terminal
    cost Ψ.
    """

    def __init__(
        self, model: Model, path: np.ndarray, costates: np.ndarray, hard_target: bool
    ) -> None:
        """Choose the segments, the initial nodes and the scales from an approximate solution."""
        self.model = model
        self.hard_target = hard_target
        self.start = path[0]
        task, size = model.task, model.size

        # Use enough segments that errors grow by at most a factor of e² along each.
        expansion = model.expand(path[:-1], costates, model.times(task.n_steps))
        jacobians, hessians = (
            zero_non_finite(expansion.jacobian),
            zero_non_finite(expansion.hessian) * model.mobility,
        )
        growth_rate = np.linalg.norm(jacobians, 2, (1, 2)).max()
        growth_rate += np.sqrt(np.linalg.norm(hessians, 2, (1, 2)).max() / task.control_weight)
        needed = np.ceil(growth_rate * task.horizon / 2)
        count = int(np.clip(needed, 1, min(task.n_steps, _MAX_SEGMENTS)))
        edges = np.linspace(0, task.n_steps, count + 1).round().astype(int)
        self.step_counts = np.diff(edges)
        # A shorter segment repeats its last time, so that all segments have the same shape.
        offsets = np.minimum(np.arange(self.step_counts.max() + 1), self.step_counts[:, None])
        self.times = task.dt * (edges[:-1, None] + offsets)
        self.guess = np.hstack([path[edges[:-1]], costates[edges[:-1]]])

        x_scale = max(np.ptp(path, axis=0).max(), 1e-2 * np.abs(path).max()) or 1.0
        costate_scale = max(np.abs(costates).max(), task.control_weight * x_scale / task.horizon)
        self.scale = np.repeat([x_scale, costate_scale], size)
        # Dividing the end condition by `end_scale` makes it a relative error, however stiff Ψ is.
        stiffness = np.linalg.norm(np.nan_to_num(model.terminal_hessian(path[-1])), 2)
        self.end_scale = (stiffness * x_scale + (0 if hard_target else costate_scale)) or 1.0

    def solve(self, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """Adjust the segments' initial values by Gauss–Newton steps, until the segments join up.

        Returns the `nodes`, which are the position and costate at the start of each segment, and
        the `states`, which are the trajectories integrated from them. The iteration also ends if
        the integration diverges, or if backtracking finds no step that lowers the mismatch. The
        result may therefore be unconverged, and the caller must check its `mismatch`.
        """
        nodes, states = self.guess, self._integrate(self.guess)
        for _ in range(iterations):
            mismatch = self.mismatch(nodes, states)
            if not 1e-10 < np.abs(mismatch).max() < np.inf:
                break  # The equations hold up to rounding, or the integration has diverged.
            jacobian = self._jacobian(nodes, states)
            if not np.isfinite(jacobian.data).all():
                break
            # Take the step of least norm, since the solution need not be unique: if the path must
            # end at a minimum of the terminal cost (`hard_target`), a whole valley may qualify.
            normal = jacobian @ jacobian.T + 1e-12 * scipy.sparse.eye_array(len(mismatch))
            step = (jacobian.T @ splu(normal.tocsc()).solve(mismatch)).reshape(nodes.shape)
            for step_length in 0.5 ** np.arange(8):
                trial = nodes - step_length * step * self.scale
                trial_states = self._integrate(trial)
                if np.linalg.norm(self.mismatch(trial, trial_states)) < np.linalg.norm(mismatch):
                    nodes, states = trial, trial_states
                    break
            else:
                break  # No step length lowers the mismatch.
            # `mismatch` dates from before the step just taken. If it was already this small, that
            # step has left only the integrator's error, which no further step can remove.
            if np.abs(mismatch).max() < _TOLERANCE / 100:
                break
        return nodes, states

    def mismatch(self, nodes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the scaled errors that Newton's method drives to zero, as one vector.

        `nodes` holds the position and costate (x, λ) at the start of each segment, and `states` the
        trajectories integrated from them. The errors are that of the start position, the jumps in
        (x, λ) between segments, and that of the end condition on the terminal cost Ψ. This
        condition is ∇Ψ = 0 with `hard_target`, and ∇Ψ = λ otherwise.
        """
        size, ends = self.model.size, states[:, -1, :-2]
        end_gradient = self.model.terminal(ends[-1, :size]).slope
        end_error = end_gradient - (0 if self.hard_target else ends[-1, size:])
        start_error = (nodes[0, :size] - self.start) / self.scale[0]
        jumps = (ends[:-1] - nodes[1:]) / self.scale
        return np.concatenate([start_error, jumps.ravel(), end_error / self.end_scale])

    def _jacobian(self, nodes: np.ndarray, states: np.ndarray) -> Any:
        """Return the sparse Jacobian of `mismatch` with respect to nodes / scale.

        Its rows are those of the start position, of each jump between segments, and of the end
        condition. A jump depends only on the initial values (nodes) of the two segments that meet
        there.
        """
        size, count = self.model.size, len(nodes)
        sensitivities = np.array(
            _segment_jacobians(self.model.task, nodes, self.times, self.scale), float
        )
        sensitivities *= self.scale
        hessian = self.model.terminal_hessian(states[-1, -1, :size])
        by_costate = np.eye(size) * (0 if self.hard_target else -1)
        end_rows = np.hstack([hessian, by_costate]) / self.end_scale
        blocks = [*(sensitivities[:-1] / self.scale[:, None]), end_rows @ sensitivities[-1]]
        diagonal = scipy.sparse.block_diag([scipy.sparse.coo_array(block) for block in blocks])
        next_node = scipy.sparse.eye_array((2 * count - 1) * size, 2 * count * size, k=2 * size)
        start_rows = scipy.sparse.eye_array(size, 2 * count * size)
        return scipy.sparse.vstack([start_rows, diagonal - next_node]).tocsr()

    def _integrate(self, nodes: np.ndarray) -> np.ndarray:
        return np.array(_integrate_segments(self.model.task, nodes, self.times, self.scale), float)


def _integrate_segment(task: Task, node: Array, times: Array, scale: Array) -> Array:
    """Integrate Pontryagin's equations from `node`, the position and costate (x, λ) at times[0].

    The result has a row (x, λ, ∫|u|² dt, ∫running cost dt) for each of the `times`. `scale` holds
    the typical sizes of x and λ, which set the solver's absolute tolerance. A failed integration
    does not raise.
    """
    import diffrax  # Slow to import, and only shooting needs it.

    def vector_field(t: Any, state: Array, _: Any) -> Array:
        x, costate = state[:-2].reshape(2, *task.shape, 1)
        t = t + times[0]
        x = TaskInfo(task).space.wrapped(x)
        rates = pontryagin(task, t, x, costate)
        integrands = jnp.sum(rates.control**2)[None], fields.values(task.running_cost, x, t)
        return jnp.concatenate([rates.x.ravel(), rates.costate.ravel(), *integrands])

    tolerance = 1e-9 if node.dtype == jnp.float64 else 1e-6
    # An infinite tolerance keeps the two integrals out of the step-size control.
    atol = tolerance * jnp.concatenate([scale, jnp.full(2, jnp.inf, scale.dtype)])
    return diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        diffrax.Tsit5(),
        t0=0.0,
        t1=times[-1] - times[0],
        dt0=times[1] - times[0],
        y0=jnp.pad(node, (0, 2)),
        saveat=diffrax.SaveAt(ts=times - times[0]),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=atol),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys


@kernel()
def _integrate_segments(task: Task, nodes: Array, times: Array, scale: Array) -> Array:
    """Apply `_integrate_segment` to each row of `nodes` and `times`."""
    return jax.lax.map(
        lambda each: _integrate_segment(task, each[0], each[1], scale), (nodes, times)
    )


@kernel()
def _segment_jacobians(task: Task, nodes: Array, times: Array, scale: Array) -> Array:
    """Return the Jacobian of each segment's final (x, λ) with respect to its initial (x, λ)."""

    def segment_end(node: Array, times: Array) -> Array:
        # Only the end is needed. The second time is kept because it sets the first step size.
        return _integrate_segment(task, node, times[jnp.array([0, 1, -1])], scale)[-1, :-2]

    return jax.lax.map(lambda each: jax.jacfwd(segment_end)(*each), (nodes, times))
