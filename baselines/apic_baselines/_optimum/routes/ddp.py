"""Differential dynamic programming (DDP) on the task without noise.

If some coordinates are not driven, or a surface or a stopping region constrains the motion, not
every path is feasible, so the controls must be optimised instead of the positions. Each iteration
runs a Riccati recursion backward along the current trajectory, and then a line search that
simulates the improved controls with the recursion's feedback gains.

Unless a docstring says otherwise, an array holds one trajectory, with time on the first axis and
the N·d flattened coordinates on the last. n is the task's number of steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_baselines._optimum.routes.crossing import crossing, crossing_gradient
from apic_baselines._theory.riccati import riccati
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Step,
    TaskInfo,
    dynamics,
    fields,
    kernel,
    simulate,
)

# The line search simulates these eight step lengths as one batch, which fills a SIMD vector. The
# best length selects the factor that multiplies the damping: the shorter the step, the larger.
_STEP_LENGTHS = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 0.0
_DAMPING_FACTORS = 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 4.0, 4.0
_SLOWDOWNS = 32  # The number of scaled-down copies of the controls that `trim_overshoot` compares.


class Reference(NamedTuple):
    """A trajectory that the optimisation starts from, and a quadratic penalty for leaving it.

    Attributes:
        path: the positions, (n + 1, N·d). They need not be feasible.
        tracking_weights: the weight of the penalty on each coordinate, (N·d,).
        first_step: the step at which the trajectory starts. Earlier rows of `path` are padding.
    """

    path: Any
    tracking_weights: Any
    first_step: Any


class Trajectory(NamedTuple):
    """A sequence of controls, with the path and the cost that it gives without noise.

    Attributes:
        path: the positions, (n + 1, N·d).
        controls: (n, N·d). Once the path has stopped, its last control is repeated.
        end_step: one more than the index of the last step taken, which is n if it never stops.
        cost: the task's cost.
        merit: the objective that DDP minimises. It adds the tracking penalty to the cost, and
            counts the last step only up to the boundary of the stopping region, so that it does
            not jump when the number of steps changes.
    """

    path: Array
    controls: Array
    end_step: Array
    cost: Array
    merit: Array


class Gains(NamedTuple):
    """The result of a backward pass: the control update δu[k] = feedforward[k] − feedback[k]·δx[k].

    Attributes:
        feedforward: (n, N·d).
        feedback: (n, N·d, N·d).
        costates: the gradient of the cost-to-go after each step, (n, N·d).
        expected_decrease: how much the full update lowers the merit in the quadratic model.
    """

    feedforward: Array
    feedback: Array
    costates: Array
    expected_decrease: Array


class _IterationState(NamedTuple):
    """The values that one DDP iteration passes to the next."""

    trajectory: Trajectory
    gains: Gains
    damping: Array  # The Levenberg–Marquardt parameter, from 0 to 1. See `_backward_pass`.
    is_done: Array
    iteration: Array


@kernel()
def optimise(
    task: Task,
    references: Reference,
    tracking_iterations: Array,
    iterations: Array,
    tolerance: Array,
) -> tuple[Trajectory, Gains]:
    """Run differential dynamic programming from each of a batch of reference trajectories.

    The first `tracking_iterations` include the penalty for leaving the reference. Up to
    `iterations` more minimise the task's cost alone. They end early once the expected decrease is
    below `tolerance` times the objective (the `merit`), or once failed line searches have raised
    the damping above 1.

    Returns the last trajectories, converged or not, and their gains. The references and the results
    have the batch on an extra first axis. The gains and their costates belong to the trajectory as
    it was before the last update.
    """
    light_damping = 1 / task.n_steps  # This corresponds to undoing a deviation over the horizon.

    def optimise_one(reference: Reference) -> tuple[Trajectory, Gains]:
        def iterate(state: _IterationState) -> _IterationState:
            weights = reference.tracking_weights * (state.iteration < tracking_iterations)
            active = reference._replace(tracking_weights=weights)
            gains = _backward_pass(
                task, active, state.trajectory, state.gains.costates, state.damping
            )
            gains = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), gains)

            step_lengths = jnp.array(_STEP_LENGTHS, jnp.float32)
            candidates = _forward_pass(task, active, state.trajectory, gains, step_lengths)
            best = jnp.nan_to_num(candidates.merit, nan=jnp.inf).argmin()
            trajectory = jax.tree.map(lambda batch: batch[best], candidates)

            factor = jnp.array(_DAMPING_FACTORS, jnp.float32)[best]
            damping = factor * jnp.maximum(state.damping, (factor > 1) * light_damping)
            # Heavy damping also makes the expected decrease small, so that is not convergence.
            is_flat = gains.expected_decrease < tolerance * jnp.abs(trajectory.merit)
            has_converged = is_flat & (state.damping < 4 * light_damping)
            # The backward pass uses the previous iteration's costates, so at least two iterations
            # must run without the tracking penalty.
            is_done = (has_converged | (damping > 1)) & (state.iteration > tracking_iterations)
            return _IterationState(
                trajectory, gains, jnp.minimum(damping, 1), is_done, state.iteration + 1
            )

        def should_continue(state: _IterationState) -> Array:
            return ~state.is_done & (state.iteration < tracking_iterations + iterations)

        trajectory = _track_reference(task, reference)
        zeros = jnp.zeros_like(trajectory.controls)
        gains = Gains(zeros, zeros[..., None] * zeros[:, None], zeros, jnp.zeros((), zeros.dtype))
        state = _IterationState(
            trajectory, gains, jnp.float32(light_damping), jnp.array(False), jnp.int32(0)
        )
        state = jax.lax.while_loop(should_continue, iterate, state)
        return state.trajectory, state.gains

    return jax.vmap(optimise_one)(references)


@kernel()
def trim_overshoot(task: Task, reference: Reference, trajectory: Trajectory) -> Trajectory:
    """Return the cheapest of several copies of a trajectory whose controls are slightly weaker.

    DDP counts the last step only up to the boundary of the stopping region, but the task charges
    for the whole step. A slower trajectory that only just enters the region can therefore cost
    less. For a trajectory of m steps, the controls are reduced by fractions from 0 to 1.5/m.
    """
    fractions = jnp.linspace(0, 1.5, _SLOWDOWNS, dtype=jnp.float32)
    reductions = fractions / (trajectory.end_step - reference.first_step)

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        return trajectory.controls[k].reshape(*task.shape, 1) * (1 - reductions)

    candidates = _roll_out(task, reference, law, _SLOWDOWNS)
    best = jnp.nan_to_num(candidates.cost, nan=jnp.inf).argmin()
    return jax.tree.map(lambda batch: batch[best], candidates)


def _track_reference(task: Task, reference: Reference) -> Trajectory:
    """Return the feasible trajectory whose driven coordinates follow the reference path.

    The other coordinates, which the control cannot move directly, follow the dynamics.
    """

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        wanted = TaskInfo(task).space.nearest(reference.path[k + 1].reshape(x.shape) - x)
        kick = jnp.zeros_like(x)
        for _ in range(3):  # On a curved surface the first kick falls short, so correct it twice.
            kick += dynamics.displacement_to_kick(
                task,
                x,
                wanted - dynamics.displacement(task, dynamics.time_of(task, k), x, kick, drift),
            )
        return kick / task.dt

    return jax.tree.map(lambda batch: batch[0], _roll_out(task, reference, law, 1))


def _forward_pass(
    task: Task, reference: Reference, trajectory: Trajectory, gains: Gains, step_lengths: Array
) -> Trajectory:
    """Return a batch of updated trajectories, with the feedforward scaled by each step length."""

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        # A new path that runs longer than the old one repeats the last control.
        j = jnp.minimum(k, trajectory.end_step - 1)
        offsets = TaskInfo(task).space.nearest(x - trajectory.path[k].reshape(*task.shape, 1))
        u = trajectory.controls[j, :, None] + gains.feedforward[j, :, None] * step_lengths
        return (u - gains.feedback[k] @ offsets.reshape(u.shape)).reshape(x.shape)

    return _roll_out(task, reference, law, len(step_lengths))


def _roll_out(
    task: Task, reference: Reference, law: Callable[..., Batch], count: int
) -> Trajectory:
    """Simulate `count` noise-free paths under a control law, from the reference's start.

    `law` maps (step, positions, drift) to controls. Each field of the result has a first axis of
    length `count`. The `merit` is the cost plus the penalty for leaving the reference, with the
    last step counted only up to the boundary of the stopping region.
    """
    n, space, members = task.n_steps, TaskInfo(task).space, jnp.arange(count)
    first_step = reference.first_step
    start = space.wrapped(reference.path[first_step].reshape(*task.shape, 1))
    starts = jnp.repeat(start, count, -1)

    def record(step: Step) -> tuple[Batch, Batch, Array, Array]:
        is_taken = jnp.broadcast_to(dynamics.is_running(task, step.k, step.x), count)
        penalty = _tracking_penalty(task, reference, step.k, step.x)
        return step.x, step.control, step.costs.cost + is_taken * penalty, is_taken

    paths = simulate(task, law, starts, lambda k: 0 * starts, record=record, first=first_step[None])
    x, u, step_merits, is_taken = paths.records
    end_step = first_step + is_taken.sum(0, dtype=jnp.int32)
    merit = step_merits.sum(0) + fields.values(task.terminal_cost, paths.end)
    if task.stop is not None:
        # Cut the last step where it enters the stopping region: evaluate the terminal cost at that
        # point, and subtract the cost of the rest of the step.
        before = jnp.moveaxis(x[end_step - 1, :, :, members], 0, -1)
        move = space.nearest(paths.end - before)
        fraction = jnp.where(
            dynamics.in_stop_region(task, paths.end), crossing(task, before, move), 1
        )
        merit += fields.values(task.terminal_cost, space.wrapped(before + fraction * move))
        merit -= (
            fields.values(task.terminal_cost, paths.end)
            + (1 - fraction) * step_merits[end_step - 1, members]
        )
    positions, controls = (
        jnp.moveaxis(rows, -1, 0).reshape(count, len(rows), -1)
        for rows in (jnp.concatenate([x, paths.end[None]]), u)
    )
    control_steps = jnp.minimum(jnp.arange(n), end_step[:, None] - 1)
    controls = controls[members[:, None], control_steps]
    return Trajectory(positions, controls, end_step, paths.cost, merit)


def _tracking_penalty(task: Task, reference: Reference, k: Array, x: Batch) -> Array:
    """Return dt/2 times the weighted squared distance of x from the reference path at step k.

    x is a batch (N, d, B), and k is either one step or one step for each member of the batch.
    """
    weights = reference.tracking_weights
    target = reference.path[k].T.reshape(*task.shape, -1)
    offsets = TaskInfo(task).space.nearest(x - target).reshape(len(weights), -1)
    return task.dt / 2 * weights @ offsets**2


def _backward_pass(
    task: Task, reference: Reference, trajectory: Trajectory, old_costates: Array, damping: Array
) -> Gains:
    """Return the gains from a Riccati recursion backward along the trajectory.

    The second derivatives of the dynamics are weighted by `old_costates`, from the previous
    iteration, so that all steps can be differentiated as one batch before the recursion starts.
    `damping` regularises the update: at each step, a deviation δx from the trajectory is charged
    the control cost of moving by damping·δx in one step, at the highest mobility on the path.
    """
    steps, size = jnp.arange(task.n_steps), trajectory.path.shape[1]
    x, u, old_costate_batch = (
        rows.T.reshape(*task.shape, -1)
        for rows in (trajectory.path[:-1], trajectory.controls, old_costates)
    )
    control_weight = task.control_weight * task.dt
    mobility = jnp.max(dynamics.kick_to_displacement(task, x, jnp.ones_like(x)) ** 2)
    regulariser = task.control_weight * damping**2 / (task.dt * mobility)

    def expand_steps(x: Batch, u: Batch) -> tuple[Batch, Batch, Batch]:
        """Return each step's displacement, and the x-gradients of its cost and its Hamiltonian."""
        t = dynamics.time_of(task, steps)
        move, pull_back = jax.vjp(lambda x: dynamics.displacement(task, t, x, u * task.dt), x)
        gradient = task.dt * fields.gradients(task.running_cost, x, t)
        gradient += jax.grad(lambda x: _tracking_penalty(task, reference, steps, x).sum())(x)
        return move, gradient, gradient + pull_back(old_costate_batch)[0]

    (_, cost_gradients, _), derivative = jax.linearize(expand_steps, x, u)
    unit_vectors = jnp.broadcast_to(
        jnp.eye(size, dtype=x.dtype).reshape(size, *task.shape, 1), (size, *x.shape)
    )
    jacobians, _, hessians = jax.vmap(lambda v: derivative(v, 0 * v))(unit_vectors)
    control_jacobians, _, _ = jax.vmap(lambda v: derivative(0 * v, v))(unit_vectors)
    jacobians, hessians, control_jacobians = (
        m.reshape(size, size, -1).T for m in (jacobians, hessians, control_jacobians)
    )

    def riccati_step(after: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[Any, Gains]:
        """Carry the gradient and the Hessian of the cost-to-go back through one step.

        In the usual notation of DDP, f is the step, l is its cost, and Q = l + cost-to-go(f).
        Subscripts are derivatives.
        """
        costate, value_hessian = after
        k, control, l_x, jacobian, f_u, hessian = inputs
        # Flip the sign of negative eigenvalues. The feedback then holds a path on a ridge of the
        # cost-to-go, instead of pushing it off.
        eigenvalues, eigenvectors = jnp.linalg.eigh(value_hessian)
        value_hessian = (eigenvectors * jnp.abs(eigenvalues)) @ eigenvectors.T
        f_x = identity + jacobian
        q_u = control_weight * control + f_u.T @ costate
        q_uu = control_weight * identity + f_u.T @ value_hessian @ f_u
        feedforward = -jnp.linalg.solve(q_uu, q_u)
        step_hessian = hessian + regulariser * identity
        earlier_hessian, feedback, _ = riccati(task, value_hessian, f_x, 0.0, f_u / task.dt)
        before = l_x + f_x.T @ costate - feedback.T @ q_u, earlier_hessian + step_hessian
        is_taken = (reference.first_step <= k) & (k < trajectory.end_step)
        gains = Gains(feedforward, feedback, costate, -feedforward @ q_u / 2)
        carried = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), before, after)
        return carried, jax.tree.map(lambda each: jnp.where(is_taken, each, 0), gains)

    identity = jnp.eye(size, dtype=x.dtype)
    cost_gradients = cost_gradients.reshape(size, -1).T
    inputs = steps, trajectory.controls, cost_gradients, jacobians, control_jacobians, hessians
    terminal = _terminal_derivatives(task, reference, trajectory)
    _, gains = jax.lax.scan(riccati_step, terminal, inputs, reverse=True)
    return gains._replace(expected_decrease=gains.expected_decrease.sum())


def _terminal_derivatives(
    task: Task, reference: Reference, trajectory: Trajectory
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian of the cost-to-go at the end of the trajectory.

    These are the derivatives of the terminal cost Ψ. If the trajectory ends in the stopping region,
    the gradient has a second term, because moving the path also changes when it enters the region.
    """

    def terminal_gradient(x: Array) -> Array:
        return fields.gradients(task.terminal_cost, x.reshape(*task.shape, 1)).ravel()

    end, k = trajectory.path[-1], trajectory.end_step - 1
    costate = terminal_gradient(end)
    hessian = jax.jacfwd(terminal_gradient)(end)
    if task.stop is None:
        return costate, hessian
    before, after, u = (
        row.reshape(*task.shape, 1) for row in (trajectory.path[k], end, trajectory.controls[k])
    )
    move = TaskInfo(task).space.nearest(after - before)
    step_merit = dynamics.step_costs(task, dynamics.time_of(task, k), before, u).cost
    step_merit += _tracking_penalty(task, reference, k, before)
    delay_cost = step_merit + costate @ move.ravel()  # The cost of arriving one step later.
    arrival_term = delay_cost * crossing_gradient(task, before, move).ravel()
    return costate + jnp.where(dynamics.in_stop_region(task, after), arrival_term, 0), hessian
