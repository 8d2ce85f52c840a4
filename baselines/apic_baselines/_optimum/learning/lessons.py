"""What a guide learns from: paths, with the slope that the law of each kick should have there.

In units of the noise, the optimal law of a kick z has the density exp(−z²/2 − β·cost-to-go). APIC's
adjoint gives the slope of the second term on every sampled path, and loses its noise as the guide
nears the optimum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._optimum.guides.adjoint import Tape, step_back
from apic_baselines._optimum.guides.base import Guide, trial_width
from apic_baselines._optimum.guides.proposal import Drawn, Proposal, Trace, draw, draw_batch
from apic_baselines._optimum.learning.boundary import final_costates, last_steps
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Values,
    draw_starts,
    episode_key,
    kick_for,
    move_of,
    noise_scale,
)
from apic_gym._interface.xla import kernel

# Paths count by their weight to this power. At 0 the guide settles on one of several equal routes,
# and at 1 a single path has all the say.
TEMPERING = 0.3
_EVEN = 0.5  # This share of the say goes to all paths alike, or a bad habit would never be mended.
_SIBLINGS = 8  # Paths from each random start, whose weights can be compared.
_MEMORY = 0.25  # The share of the horizon over which the adjoint fades into the guide's own slope.
_GREATEST_ERROR = 2.0  # Of a particle's slope, in widths of the noise. Beyond, it has exploded.
_EXAMPLE_BATCHES = 4  # Of paths to imitate.


class Lesson(NamedTuple):
    """Paths, the slope of −log(density) at each kick, and how much each path counts."""

    trace: Trace
    slopes: Float[Array, "n N d B"]
    weights: Values


@kernel("paths")
def own_lesson(task: Task, guide: Guide, words: Array, paths: int) -> Lesson:
    """From the guide's own paths. One that diverged gives way to the best."""
    siblings = np.gcd(paths, _SIBLINGS) if callable(task.start) else paths
    starts = draw_starts(task, jax.random.fold_in(episode_key(words), 1), paths // siblings)
    drawn = draw(task, Proposal(guide), jnp.repeat(starts, siblings, -1), words)
    actions = task.beta * drawn.cost + drawn.log_ratio
    rows = jnp.where(jnp.isfinite(actions), actions, jnp.nan).reshape(-1, siblings) / task.beta
    excess = (rows - jnp.nanmedian(rows, 1, keepdims=True)).ravel()
    slopes = _slopes(task, guide, drawn, final_costates(task, drawn, excess))
    sound = jnp.isfinite(actions) & jnp.isfinite(slopes).all((0, 1, 2))
    actions = jnp.where(sound, actions, jnp.inf)
    tempered = jnp.nan_to_num(jax.nn.softmax(-TEMPERING * actions.reshape(-1, siblings))).ravel()

    def mended(rows: Array) -> Array:
        return jnp.where(sound, rows, rows[..., actions.argmin(), None])

    weights = _EVEN * sound + (1 - _EVEN) * siblings * tempered
    return Lesson(jax.tree.map(mended, drawn.trace), mended(slopes), weights)


def _slopes(task: Task, guide: Guide, drawn: Drawn, final: Batch) -> Array:
    """By the adjoint, which is drawn towards the guide's own slope at each step.

    Over a hill an adjoint explodes, and would drown all that came before. The guide's slope is
    calm, and is right once it is the optimum, so this changes only the way there.
    """
    tape = Tape(drawn.trace.x, drawn.trace.drift, drawn.noise, drawn.end)
    unit = task.beta * noise_scale(task)  # Turns a costate into a slope.
    own = drawn.noise * jnp.exp(-2 * drawn.log_widths) - drawn.trace.kicks
    last = last_steps(task, drawn)
    remembered = math.exp(-1 / (_MEMORY * task.n_steps))

    def backward(costate: Batch, j: Array) -> tuple[Batch, Batch]:
        error = unit * move_of(task, tape.x[j], costate) - own[j]
        size = jnp.sqrt(jnp.mean(error**2, 1, keepdims=True))
        kept = jnp.where(j >= last, 1, jnp.minimum(remembered, _GREATEST_ERROR / size))
        calmed = costate - kick_for(task, tape.x[j], (1 - kept) * error / unit)
        earlier, by_kick = step_back(task, guide, tape, j, calmed)
        return earlier, by_kick

    _, by_kick = jax.lax.scan(backward, final, jnp.arange(task.n_steps), reverse=True)
    return drawn.trace.kicks + unit * by_kick


def examples(
    model: Model, teachers: Sequence[Proposal], shares: np.ndarray, rng: np.random.Generator
) -> Lesson | None:
    """Paths of several teachers, with their controls. A pupil learns to take all their routes."""
    width, lessons = trial_width(model.task), []
    counts = np.rint(_EXAMPLE_BATCHES * width * shares / shares.sum()).astype(int)
    for teacher, count in zip(teachers, counts, strict=True):
        for first in range(0, count, width):
            starts = model.batch(model.starts(rng, width))
            drawn = jax.device_get(draw_batch(model.device_task, teacher, starts, new_key(rng)))
            sound = np.flatnonzero(np.isfinite(drawn.cost + drawn.log_ratio))[: count - first]
            lessons.append(
                chosen(Lesson(drawn.trace, drawn.noise, jnp.ones(width, jnp.float32)), sound)
            )
    joined = jax.tree.map(lambda *each: np.concatenate(each, -1), *lessons)
    return joined if len(joined.weights) else None


def chosen(lesson: Lesson, paths: np.ndarray) -> Lesson:
    """Some of a lesson's paths."""
    return jax.tree.map(lambda rows: rows[..., paths], lesson)
