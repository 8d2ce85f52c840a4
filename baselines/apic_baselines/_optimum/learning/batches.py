"""The data that a guide is trained on: paths, with a regression target at each kick.

In units of the noise, the optimal distribution of a kick z has the density exp(−z²/2 − β·J), where
J is the cost-to-go. The target is the gradient of −log(density). The adjoint of a sampled path
estimates the gradient of J, and its variance vanishes as the guide approaches the optimum.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._optimum.guides.adjoint import Tape, step_back
from apic_baselines._optimum.guides.base import Guide, trial_batch_size
from apic_baselines._optimum.guides.proposal import Proposal, ProposalPaths, Trace, draw, draw_batch
from apic_baselines._optimum.learning.settings import TargetSettings
from apic_baselines._optimum.learning.terminal_costates import final_costates, last_steps
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import Batch, Values, draw_starts, dynamics, episode_key, fields, kernel


class TrainingBatch(NamedTuple):
    """Paths to train on, with a regression target for each step and a weight for each path.

    A target estimates the gradient of −log(optimal density) at the step's kick, which is its
    control·dt plus noise, in units of the noise.
    """

    trace: Trace
    targets: Float[Array, "n N d B"]
    weights: Values


@kernel("paths", "settings")
def on_policy_batch(
    task: Task,
    guide: Guide,
    key_words: Array,
    paths: int,
    settings: TargetSettings,
    origins: Any = None,
) -> TrainingBatch:
    """Sample `paths` paths under the feedback law `guide`, and make a training batch of them.

    The regression targets come from backpropagating each path's cost. A path's weight in the loss
    mixes a uniform weight with its tempered importance weight, which is normalised among the paths
    from the same start. A path that diverged has the weight 0.

    The paths begin at the task's start, or else at `origins`, which is a pair of the first steps
    (E,) and the positions (N, d, E). E must divide `paths`.
    """
    if origins is None:
        per_start = np.gcd(paths, settings.paths_per_start) if callable(task.start) else paths
        key = jax.random.fold_in(episode_key(key_words), 1)
        first, starts = None, draw_starts(task, key, paths // per_start)
    else:
        per_start = paths // len(origins[0])
        first, starts = jnp.repeat(origins[0], per_start), origins[1]
    drawn = draw(task, Proposal(guide), jnp.repeat(starts, per_start, -1), key_words, first)
    scaled_costs = task.beta * drawn.cost + drawn.log_ratio  # Minus the log importance weight.
    by_start = jnp.where(jnp.isfinite(scaled_costs), scaled_costs, jnp.nan).reshape(-1, per_start)
    excess = (by_start - jnp.nanmedian(by_start, 1, keepdims=True)).ravel() / task.beta
    if settings.free_final_time:
        final = final_costates(task, drawn, excess * settings.charges_misses)
    else:
        final = fields.gradients(task.terminal_cost, drawn.end)
    targets = _targets(task, guide, drawn, final, settings)
    if drawn.trace.has_begun is not None:
        targets = jnp.where(drawn.trace.has_begun[:, None, None], targets, 0)
    is_finite = jnp.isfinite(scaled_costs) & jnp.isfinite(targets).all((0, 1, 2))
    scaled_costs = jnp.where(is_finite, scaled_costs, jnp.inf)
    tempered = jax.nn.softmax(-settings.tempering * scaled_costs.reshape(-1, per_start))
    tempered, uniform = jnp.nan_to_num(tempered).ravel(), settings.uniform_fraction
    weights = uniform * is_finite + (1 - uniform) * per_start * tempered

    def without_diverged(rows: Array) -> Array:
        """Replace each diverged path by the best one, since a weight of 0 does not cancel a NaN."""
        return jnp.where(is_finite, rows, rows[..., scaled_costs.argmin(), None])

    trace = jax.tree.map(without_diverged, drawn.trace)
    return TrainingBatch(trace, without_diverged(targets), weights)


def _targets(
    task: Task, guide: Guide, drawn: ProposalPaths, final: Batch, settings: TargetSettings
) -> Array:
    """Return the regression target of each step, by backpropagating the costates `final`.

    The costate, or adjoint, is the gradient of a path's remaining cost with respect to its
    positions. A target estimates the gradient of −log(optimal density) at the step's kick
    (control·dt plus noise, in units of the noise).

    On a hill the adjoint grows exponentially, and would swamp the targets of all earlier steps. So
    each step pulls it towards the gradient that the feedback law `guide` implies. That gradient is
    exact for the optimal guide, so the damping changes the course of the training but not its fixed
    point.
    """
    tape = Tape(drawn.trace.x, drawn.trace.drift, drawn.noise, drawn.end)
    # This turns a costate into the gradient of β·cost with respect to the kick.
    unit = task.beta * dynamics.noise_scale(task)
    implied = drawn.noise * jnp.exp(-2 * drawn.log_widths) - drawn.trace.kicks
    last = last_steps(task, drawn)
    decay = math.exp(-1 / (settings.adjoint_memory * task.n_steps))

    def backward(costate: Batch, j: Array) -> tuple[Batch, Batch]:
        error = unit * dynamics.kick_to_displacement(task, tape.x[j], costate) - implied[j]
        kept = jnp.where(j >= last, 1, decay)
        damped = costate - dynamics.displacement_to_kick(task, tape.x[j], (1 - kept) * error / unit)
        earlier, by_kick = step_back(task, guide, tape, j, damped)
        return earlier, by_kick

    _, by_kick = jax.lax.scan(backward, final, jnp.arange(task.n_steps), reverse=True)
    return drawn.trace.kicks + unit * by_kick


def demonstrations(
    model: Model,
    sources: Sequence[Proposal],
    shares: np.ndarray,
    batches: int,
    rng: np.random.Generator,
) -> TrainingBatch | None:
    """Draw paths from several proposals, as a training batch for imitating their controls.

    The `sources` divide about `batches` trial batches of paths in proportion to `shares`. A network
    that is trained on the result learns to go wherever any of them goes. Paths that diverged are
    left out, and the result is None if all did.
    """
    width, pieces = trial_batch_size(model.task), []
    counts = np.rint(batches * width * shares / shares.sum()).astype(int)
    for source, count in zip(sources, counts, strict=True):
        for first in range(0, count, width):
            starts = model.batch(model.starts(rng, width))
            drawn = jax.device_get(draw_batch(model.device_task, source, starts, new_key(rng)))
            usable = np.flatnonzero(np.isfinite(drawn.cost + drawn.log_ratio))[: count - first]
            batch = TrainingBatch(drawn.trace, drawn.noise, jnp.ones(width, jnp.float32))
            pieces.append(select_paths(batch, usable))
    joined = jax.tree.map(lambda *each: np.concatenate(each, -1), *pieces)
    return joined if len(joined.weights) else None


def select_paths(batch: TrainingBatch, indices: np.ndarray) -> TrainingBatch:
    """Return the batch's paths with these indices."""
    return jax.tree.map(lambda rows: rows[..., indices], batch)
