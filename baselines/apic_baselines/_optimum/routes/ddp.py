"""Differential dynamic programming, for steps that cannot be solved for their control.

Where some coordinates are not driven, or a surface or a stop constrains the path, only controls can
be varied. Each iteration runs Riccati's recursion back along the path, and then tries the improved
controls under its feedback. Arrays hold one path, with the time first and flat positions last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_baselines._optimum.routes.crossing import crossing, crossing_slope
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Law,
    Step,
    displacement,
    gradients,
    is_running,
    kick_for,
    move_of,
    simulate,
    space_of,
    step_costs,
    stops,
    time_of,
    values,
)
from apic_gym._interface.xla import kernel

_STEP_LENGTHS = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 0.0  # Tried at once: they fill a vector.
_CAUTION_FACTORS = 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 4.0, 4.0  # For each length that turns out best.
_SLOWINGS = 32  # Of a route that stops, to find the one that wastes the least of its last step.


class Aim(NamedTuple):
    """A guess (n + 1, N·d) from step `first` on, and the cost of straying from it on each axis."""

    guess: Any
    pull: Any
    first: Any


class Trial(NamedTuple):
    """A path under its controls. Its `merit` counts a last step only up to the stop's border."""

    path: Array
    controls: Array
    end: Array  # The step after the last that it takes.
    cost: Array
    merit: Array


class Advice(NamedTuple):
    """How to change the controls, the feedback to do it under, and what that should save."""

    changes: Array
    gains: Array
    costates: Array
    promise: Array


class _State(NamedTuple):
    trial: Trial
    advice: Advice
    caution: Array  # Levenberg's charge for leaving the trial, as a rate of return in each step.
    is_done: Array
    iteration: Array


@kernel()
def relaxed(
    task: Task, aims: Aim, pulled: Array, iterations: Array, tolerance: Array
) -> tuple[Trial, Advice]:
    """For each of several aims: follow it for `pulled` iterations, and then descend freely."""
    slight = 1 / task.n_steps  # A caution that returns once in the horizon.

    def relax(aim: Aim) -> tuple[Trial, Advice]:
        def iterate(state: _State) -> _State:
            now = aim._replace(pull=aim.pull * (state.iteration < pulled))
            advice = _advice(task, now, state.trial, state.advice.costates, state.caution)
            advice = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), advice)
            trials = _tried(task, now, state.trial, advice, jnp.array(_STEP_LENGTHS, jnp.float32))
            best = jnp.nan_to_num(trials.merit, nan=jnp.inf).argmin()
            trial = jax.tree.map(lambda lanes: lanes[best], trials)
            factor = jnp.array(_CAUTION_FACTORS, jnp.float32)[best]
            caution = factor * jnp.maximum(state.caution, (factor > 1) * slight)
            is_flat = (advice.promise < tolerance * jnp.abs(trial.merit)) & (
                state.caution < 4 * slight
            )
            # The costates lag by an iteration, so none is final before the second.
            is_done = (is_flat | (caution > 1)) & (state.iteration > pulled)
            return _State(trial, advice, jnp.minimum(caution, 1), is_done, state.iteration + 1)

        def is_going(state: _State) -> Array:
            return ~state.is_done & (state.iteration < pulled + iterations)

        trial = _followed(task, aim)
        rows = jnp.zeros_like(trial.controls)
        advice = Advice(rows, rows[..., None] * rows[:, None], rows, jnp.zeros((), rows.dtype))
        state = _State(trial, advice, jnp.float32(slight), jnp.array(False), jnp.int32(0))
        return jax.lax.while_loop(is_going, iterate, state)[:2]

    return jax.vmap(relax)(aims)


@kernel()
def slowed(task: Task, aim: Aim, trial: Trial) -> Trial:
    """The cheapest of some slightly slower trials, since a stop counts only after whole steps."""
    shares = jnp.linspace(0, 1.5, _SLOWINGS, dtype=jnp.float32) / (trial.end - aim.first)

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        return trial.controls[k].reshape(*task.shape, 1) * (1 - shares)

    trials = _run(task, aim, law, _SLOWINGS)
    best = jnp.nan_to_num(trials.cost, nan=jnp.inf).argmin()
    return jax.tree.map(lambda lanes: lanes[best], trials)


def _followed(task: Task, aim: Aim) -> Trial:
    """Follow the guess on the driven coordinates, and let the others do as they will."""

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        wanted = space_of(task).nearest(aim.guess[k + 1].reshape(x.shape) - x)
        kick = jnp.zeros_like(x)
        for _ in range(3):  # On a surface, the first kick falls a little short.
            kick += kick_for(task, x, wanted - displacement(task, time_of(task, k), x, kick, drift))
        return kick / task.dt

    return jax.tree.map(lambda lanes: lanes[0], _run(task, aim, law, 1))


def _tried(task: Task, aim: Aim, trial: Trial, advice: Advice, lengths: Array) -> Trial:
    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        j = jnp.minimum(k, trial.end - 1)  # A path that stops later holds the last control.
        offsets = space_of(task).nearest(x - trial.path[k].reshape(*task.shape, 1))
        u = trial.controls[j, :, None] + advice.changes[j, :, None] * lengths
        return (u - advice.gains[k] @ offsets.reshape(u.shape)).reshape(x.shape)

    return _run(task, aim, law, len(lengths))


def _run(task: Task, aim: Aim, law: Law, lanes: int) -> Trial:
    """Paths under a law without noise, along a first axis of `lanes`."""
    n, space, lane = task.n_steps, space_of(task), jnp.arange(lanes)
    start = jnp.repeat(space.wrapped(aim.guess[aim.first].reshape(*task.shape, 1)), lanes, -1)

    def record(step: Step) -> tuple[Batch, Batch, Array, Array]:
        is_taken = jnp.broadcast_to(is_running(task, step.k, step.x), lanes)
        straying = _straying(task, aim, step.k, step.x)
        return step.x, step.control, step.costs.cost + is_taken * straying, is_taken

    paths = simulate(task, law, start, lambda k: 0 * start, record=record, first=aim.first[None])
    x, u, charges, is_taken = paths.records
    end = aim.first + is_taken.sum(0, dtype=jnp.int32)
    merit = charges.sum(0) + values(task.terminal_cost, paths.end)
    if task.stop is not None:
        before = jnp.moveaxis(x[end - 1, :, :, lane], 0, -1)
        move = space.nearest(paths.end - before)
        share = jnp.where(stops(task, paths.end), crossing(task, before, move), 1)
        merit += values(task.terminal_cost, space.wrapped(before + share * move))
        merit -= values(task.terminal_cost, paths.end) + (1 - share) * charges[end - 1, lane]
    path, u = (
        jnp.moveaxis(rows, -1, 0).reshape(lanes, len(rows), -1)
        for rows in (jnp.concatenate([x, paths.end[None]]), u)
    )
    held = jnp.minimum(jnp.arange(n), end[:, None] - 1)
    return Trial(path, u[lane[:, None], held], end, paths.cost, merit)


def _straying(task: Task, aim: Aim, k: Array, x: Batch) -> Array:
    guess = aim.guess[k].T.reshape(*task.shape, -1)
    offsets = space_of(task).nearest(x - guess).reshape(len(aim.pull), -1)
    return task.dt / 2 * aim.pull @ offsets**2


def _advice(task: Task, aim: Aim, trial: Trial, costates: Array, caution: Array) -> Advice:
    """Riccati's recursion along the trial. The step's own curvature takes the last `costates`."""
    steps, size = jnp.arange(task.n_steps), trial.path.shape[1]
    x, u, earlier = (
        rows.T.reshape(*task.shape, -1) for rows in (trial.path[:-1], trial.controls, costates)
    )
    price = task.control_weight * task.dt
    fastest = jnp.max(move_of(task, x, jnp.ones_like(x)) ** 2)
    damping = task.control_weight * caution**2 / (task.dt * fastest)

    def local(x: Batch, u: Batch) -> tuple[Batch, Batch, Batch]:
        """The step's displacement, the slope of its cost, and that of its Hamiltonian."""
        t = time_of(task, steps)
        move, pull_back = jax.vjp(lambda x: displacement(task, t, x, u * task.dt), x)
        slope = task.dt * gradients(task.running_cost, x, t)
        slope += jax.grad(lambda x: _straying(task, aim, steps, x).sum())(x)
        return move, slope, slope + pull_back(earlier)[0]

    (_, slopes, _), change = jax.linearize(local, x, u)
    units = jnp.broadcast_to(
        jnp.eye(size, dtype=x.dtype).reshape(size, *task.shape, 1), (size, *x.shape)
    )
    jacobians, _, hessians = jax.vmap(lambda v: change(v, 0 * v))(units)
    steerings, _, _ = jax.vmap(lambda v: change(0 * v, v))(units)
    jacobians, hessians, steerings = (
        m.reshape(size, size, -1).T for m in (jacobians, hessians, steerings)
    )

    def back(after: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, Advice]:
        (costate, curvature), (k, control, slope, jacobian, steering, hessian) = after, now
        bends, axes = jnp.linalg.eigh(curvature)
        # Where the cost-to-go bends down, it counts as bending up. That holds a path on a ridge.
        curvature, flow = (axes * jnp.abs(bends)) @ axes.T, identity + jacobian
        by_control, coupling = price * control + steering.T @ costate, steering.T @ curvature @ flow
        stiffness = price * identity + steering.T @ curvature @ steering
        solved = jnp.linalg.solve(stiffness, jnp.column_stack([by_control, coupling]))
        change, gain = -solved[:, 0], solved[:, 1:]
        before = (
            slope + flow.T @ costate + coupling.T @ change,
            hessian + damping * identity + flow.T @ curvature @ flow - coupling.T @ gain,
        )
        is_taken = (aim.first <= k) & (k < trial.end)
        advice = Advice(change, gain, costate, -change @ by_control / 2)
        kept = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), before, after)
        return kept, jax.tree.map(lambda each: jnp.where(is_taken, each, 0), advice)

    identity = jnp.eye(size, dtype=x.dtype)
    rows = steps, trial.controls, slopes.reshape(size, -1).T, jacobians, steerings, hessians
    _, advice = jax.lax.scan(back, _at_the_end(task, aim, trial), rows, reverse=True)
    return advice._replace(promise=advice.promise.sum())


def _at_the_end(task: Task, aim: Aim, trial: Trial) -> tuple[Array, Array]:
    """The slope and the curvature of the cost-to-go. At a stop, to get there sooner counts too."""

    def slope(x: Array) -> Array:
        return gradients(task.terminal_cost, x.reshape(*task.shape, 1)).ravel()

    end, k = trial.path[-1], trial.end - 1
    costate, curvature = slope(end), jax.jacfwd(slope)(end)
    if task.stop is None:
        return costate, curvature
    before, after, u = (a.reshape(*task.shape, 1) for a in (trial.path[k], end, trial.controls[k]))
    move = space_of(task).nearest(after - before)
    rate = step_costs(task, time_of(task, k), before, u).cost + _straying(task, aim, k, before)
    sooner = (rate + costate @ move.ravel()) * crossing_slope(task, before, move).ravel()
    return costate + jnp.where(stops(task, after), sooner, 0), curvature
