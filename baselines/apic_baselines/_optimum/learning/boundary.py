"""Where an adjoint begins: ∇Ψ, and on a path that stops, also what it would save to stop sooner.

That is Pontryagin's condition for a free final time, which holds as the noise vanishes. It only
shapes a guide, so the weights still make up for its error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from apic_baselines._optimum.guides.proposal import Drawn
from apic_baselines._optimum.routes.crossing import crossing_slope
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Values,
    displacement,
    driven_mask,
    gradients,
    is_running,
    noise_scale,
    space_of,
    step_costs,
    stops,
    time_of,
)

_SLOWEST = 0.1  # Of the step that crossed: where noise did it all, the mean step counts as this.
_NEAR_MISS = 0.015  # A miss is priced as if a delay by this share of the way had caused it.
_GRAZING = 4  # The power of the slant by which the price of misses is shared out.


def last_steps(task: Task, drawn: Drawn) -> Array:
    """The last step that each path takes."""
    if task.stop is None:
        return jnp.array(task.n_steps - 1)
    steps = jnp.arange(task.n_steps)
    return jax.vmap(is_running, (None, 0, 0))(task, steps, drawn.trace.x).sum(0) - 1


def final_costates(task: Task, drawn: Drawn, excess: Values) -> Batch:
    """`excess` is how much more each path cost than its typical sibling."""
    costates = gradients(task.terminal_cost, drawn.end)
    if task.stop is None:
        return costates
    last, has_stopped = last_steps(task, drawn), stops(task, drawn.end)
    x, kick, noise = (
        jnp.moveaxis(rows[last, ..., jnp.arange(len(last))], 0, -1)
        for rows in (drawn.trace.x, drawn.trace.kicks, drawn.noise)
    )
    t, u = time_of(task, last), (kick - noise) * noise_scale(task) / task.dt
    move, mean_move = space_of(task).nearest(drawn.end - x), displacement(task, t, x, u * task.dt)
    delays = jnp.where(has_stopped, crossing_slope(task, x, move), 0)
    price = step_costs(task, t, x, u).cost + _dot(costates, mean_move)
    price += _price_of_misses(task, delays, move, excess) / (_NEAR_MISS * (last.mean() + 1))
    return costates + delays * price / jnp.maximum(-_dot(delays, mean_move), _SLOWEST)


def _price_of_misses(task: Task, delays: Batch, move: Batch, excess: Values) -> Values:
    """Where no noise acts across the border, the cost jumps between a graze and a miss.

    No adjoint sees that jump. So what the misses cost is charged to the paths that graze.
    """
    undriven = jnp.where(driven_mask(task)[..., None], 0, delays)
    slants = (_dot(undriven, undriven) * _dot(move, move)) ** (_GRAZING / 2)
    return jnp.maximum(jnp.nanmean(excess), 0) * slants / (slants.mean() + 1e-30)


def _dot(a: Batch, b: Batch) -> Values:
    return jnp.sum(a * b, (0, 1))
