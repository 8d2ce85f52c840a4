"""`simulate`, the loop over time steps. Its caller supplies a control law and what to record."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from apic_gym._core import dynamics
from apic_gym._core.dynamics import Costs
from apic_gym._core.task import Task
from apic_gym._core.types import Batch, Values
from apic_gym._xla.vectors import read_row, write_row


class ControlWithNoise(NamedTuple):
    """A control together with a rescaling of the noise, which a control law may return.

    The noise on each coordinate is multiplied by exp(`log_widths`). Importance sampling uses this
    to change the variance of a step as well as its mean.
    """

    control: Batch
    log_widths: Batch


ControlLaw = Callable[[Any, Batch, Batch], Batch | ControlWithNoise]
"""A control law: it maps the step k, the positions x and the drift at x to the control."""


class Step(NamedTuple):
    """Everything computed in step k of a batch of paths, which moves from x to `after`.

    `drift` is the velocity at x without control and noise. `noise` is the standard normal noise
    times exp(`log_widths`), a factor that the control law may choose and that is otherwise 1.

    `control`, `log_widths` and `noise` are 0 for stopped paths and, in a matched task, on undriven
    coordinates. A path that has stopped stays where it is, and costs nothing. XLA does not compute
    the fields that no caller reads.
    """

    k: Any
    x: Batch
    drift: Batch
    control: Batch
    log_widths: Batch
    noise: Batch
    after: Batch
    costs: Costs


class Paths(NamedTuple):
    """The result of simulating a batch of paths.

    Attributes:
        end: the final positions, (N, d, B).
        cost: the total cost of each path, including the terminal cost Ψ, (B,).
        records: what was recorded of each step, stacked along a first axis.
    """

    end: Batch
    cost: Values
    records: Any


def take_step(
    task: Task,
    law: ControlLaw,
    k: Any,
    x: Batch,
    noise: Batch,
    drift: Batch | None = None,
    nudge: ArrayLike = 0.0,
) -> Step:
    """Take step k from the positions x, under the control `law(k, x, drift)`.

    x and the standard normal `noise` have shape (N, d, B), for B paths of N particles in d
    dimensions. A path that has reached the task's stopping region stays where it is, at no cost.

    The last two arguments serve adjoint methods. `drift` is the velocity at x without control and
    noise, if it was stored on the forward pass. `nudge` is added to the displacement that the noise
    causes. Differentiating with respect to a `nudge` of 0 gives the step's response to such a
    displacement.
    """
    t = dynamics.time_of(task, k)
    drift = dynamics.drift(task, t, x) if drift is None else drift
    u, log_widths = law(k, x, drift), jnp.zeros_like(x)
    if isinstance(u, ControlWithNoise):
        u, log_widths = u
        noise = noise * jnp.exp(log_widths)
    u = dynamics.while_running(task, k, x, task.actuator._admissible(task, u))
    log_widths, noise = (dynamics.mask_inactive(task, k, x, v) for v in (log_widths, noise))
    moved = dynamics.step_end(task, t, x, drift, u, dynamics.kick_widths(task) * noise + nudge)
    after = dynamics.while_running(task, k, x, moved, x)
    costs = dynamics.step_costs(task, t, x, u, moved)
    costs = Costs(*(dynamics.while_running(task, k, x, each) for each in costs))
    return Step(k, x, drift, u, log_widths, noise, after, costs)


def simulate(
    task: Task,
    law: ControlLaw,
    x: Batch,
    noise: Float[Array, "n N d B"] | Callable[[Array], Batch],
    *,
    step_cost: Callable[[Step], Values] = lambda step: step.costs.cost,
    record: Callable[[Step], Any] = lambda step: None,
    first: Int[Array, " #B"] | None = None,
    checkpoint: bool = False,
) -> Paths:
    """Simulate B paths of N particles in d dimensions, to the end of the task's n steps.

    A path that enters the task's stopping region stays there, at no further step cost. Return the
    final positions, each path's step costs plus its terminal cost, and the records.

    Args:
        law: maps the step k, the positions and the drift (the velocity without control and noise)
            to the control.
        x: the start positions, (N, d, B).
        noise: standard normal noise, (n, N, d, B), or a function from k to that of step k.
        step_cost: returns the cost (B,) that a step adds. The default is the task's own cost.
        record: returns the arrays to keep of a step. They are stacked on a first axis of length n.
        first: for paths that begin in mid-episode, the step at which each begins, (B,), or (1,) if
            all share it. A path waits at x until then, at no cost, and its records of the earlier
            steps are meaningless. None begins all paths at step 0. With `first`, the length of the
            loop is not known at compile time, so JAX cannot differentiate it in reverse mode.
        checkpoint: whether a reverse-mode gradient recomputes each step instead of storing it, to
            save memory. It is ignored if `first` is given, since there is then no such gradient.
    """
    noise_at = noise if callable(noise) else partial(read_row, noise)

    def forward(paths: Paths, k: Array) -> tuple[Paths, Any]:
        step = take_step(task, law, k, paths.end, noise_at(k))
        return Paths(step.after, paths.cost + step_cost(step).astype(x.dtype), None), record(step)

    def forward_from(first: Array, k: Array, paths: Paths) -> Paths:
        """Take step k, but leave the paths unchanged whose `first` step is still to come."""
        moved, new_record = forward(paths, k)
        begun = k >= first
        records = jax.tree.map(lambda rows, row: write_row(rows, k, row), paths.records, new_record)
        return Paths(
            end=jnp.where(begun, moved.end, paths.end),
            cost=jnp.where(begun, moved.cost, paths.cost),
            records=records,
        )

    paths = Paths(x, jnp.zeros(x.shape[-1], x.dtype), None)
    if first is None:
        body = jax.checkpoint(forward, prevent_cse=False) if checkpoint else forward
        paths, records = jax.lax.scan(body, paths, jnp.arange(task.n_steps, dtype=jnp.int32))
        paths = paths._replace(records=records)
    else:
        paths = paths._replace(records=_blank_records(task, record, x))
        paths = jax.lax.fori_loop(first.min(), task.n_steps, partial(forward_from, first), paths)
    return paths._replace(cost=paths.cost + dynamics.terminal_cost(task, paths.end))


def _blank_records(task: Task, record: Callable[[Step], Any], x: Batch) -> Any:
    """Return zeros with the shapes that `record` produces, with a row for each step."""
    dummy_step = Step(jnp.int32(0), x, x, x, x, x, x, Costs(*[x[0, 0]] * 4))
    shapes = jax.eval_shape(record, dummy_step)
    return jax.tree.map(lambda row: jnp.zeros((task.n_steps, *row.shape), row.dtype), shapes)
