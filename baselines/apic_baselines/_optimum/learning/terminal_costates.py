"""The terminal condition of the adjoint (costate) equation, for the paths that train a guide.

The final costate is ∇Ψ. A path that ends in the stopping region gets a second term, because moving
the path also changes when it stops. This is Pontryagin's transversality condition for a free final
time, which is exact only as the noise vanishes. It is used only to train a guide, so the importance
weights still correct for its error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_baselines._optimum.guides.proposal import ProposalPaths
from apic_baselines._optimum.routes.crossing import crossing_gradient
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, fields

# A path's speed towards the stopping region without noise counts as at least this fraction of its
# speed with noise. Otherwise, the costate would blow up where the noise alone caused the crossing.
_MIN_APPROACH_SPEED = 0.1
# A miss of the stopping region is priced as if a delay by this fraction of the mean duration of the
# paths had caused it.
_NEAR_MISS_DELAY = 0.015
_GRAZING_POWER = 4  # Misses are charged in proportion to 1/cos(angle of incidence) to this power.


def last_steps(task: Task, drawn: ProposalPaths) -> Array:
    """Return the index of the last step that each path takes, (B,).

    If the task has no stopping region, the result is the scalar n − 1.
    """
    if task.stop is None:
        return jnp.array(task.n_steps - 1)
    steps = jnp.arange(task.n_steps)
    return jax.vmap(dynamics.is_running, (None, 0, 0))(task, steps, drawn.trace.x).sum(0) - 1


def final_costates(task: Task, drawn: ProposalPaths, excess: Values) -> Batch:
    """Return the gradient of the cost-to-go at the end of each sampled path, (N, d, B).

    For a path that has entered the stopping region, this is the gradient ∇Ψ of the terminal cost,
    plus the cost of arriving one step later times the gradient of the arrival time. For any other
    path it is ∇Ψ. `excess` (B,) is each path's cost minus the median cost of the paths from the
    same start, and is NaN if the path diverged. It prices the risk of missing the region.
    """
    costates = fields.gradients(task.terminal_cost, drawn.end)
    if task.stop is None:
        return costates
    last, has_stopped = last_steps(task, drawn), dynamics.in_stop_region(task, drawn.end)
    x, kick, noise = (
        jnp.moveaxis(rows[last, ..., jnp.arange(len(last))], 0, -1)
        for rows in (drawn.trace.x, drawn.trace.kicks, drawn.noise)
    )
    t = dynamics.time_of(task, last)
    u = (kick - noise) * dynamics.noise_scale(task) / task.dt
    move = TaskInfo(task).space.nearest(drawn.end - x)
    mean_move = dynamics.displacement(task, t, x, u * task.dt)  # The last step without its noise.

    # The arrival time is measured in steps here.
    arrival_gradients = jnp.where(has_stopped, crossing_gradient(task, x, move), 0)
    delay_cost = dynamics.step_costs(task, t, x, u).cost + _dot(costates, mean_move)
    miss_costs = _allocate_miss_costs(task, arrival_gradients, move, excess)
    delay_cost += miss_costs / (_NEAR_MISS_DELAY * (last.mean() + 1))
    # Dividing by this ratio converts the gradient for `move` into the gradient for `mean_move`.
    approach_speed = jnp.maximum(-_dot(arrival_gradients, mean_move), _MIN_APPROACH_SPEED)
    return costates + arrival_gradients * delay_cost / approach_speed


def _allocate_miss_costs(
    task: Task, arrival_gradients: Batch, move: Batch, excess: Values
) -> Values:
    """Return the cost that each path is charged for the risk of missing the stopping region, (B,).

    If the region is entered along undriven coordinates, no noise smooths the jump in cost between
    a path that grazes the region and one that misses it, and a gradient cannot detect a jump. So
    the mean `excess` cost, an estimate of what the misses cost, is charged to the paths that have
    stopped, and mostly to those whose last `move` was nearly parallel to the boundary.
    """
    undriven = jnp.where(TaskInfo(task).driven[..., None], 0, arrival_gradients)
    grazing = (_dot(undriven, undriven) * _dot(move, move)) ** (_GRAZING_POWER / 2)
    return jnp.maximum(jnp.nanmean(excess), 0) * grazing / (grazing.mean() + 1e-30)


def _dot(a: Batch, b: Batch) -> Values:
    return jnp.sum(a * b, (0, 1))
