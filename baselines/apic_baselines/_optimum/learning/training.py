"""Training guides. Each round takes a lesson, and fits the slope of the guide's Gaussian to it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from apic_baselines._optimum.cores import on_all_cores
from apic_baselines._optimum.guides.base import batch_limit
from apic_baselines._optimum.guides.proposal import Trace, mean_kick, steering_of
from apic_baselines._optimum.learning import soap
from apic_baselines._optimum.learning.lessons import Lesson, chosen, own_lesson
from apic_baselines._optimum.learning.network import Learned
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import Batch, Values, admitted, episode_key
from apic_gym._interface.xla import flatten, kernel, on_device

_PATHS = 32  # Of a lesson. Fewer leave the vector registers idle.
# A round's steps of descent, and the time steps that each sees: about as long as its lesson takes.
_FITS, _STEPS = 24, 4
# Of a network that is new or has examples to learn, and of one that is only polished.
_RATE, _FINE_RATE = 0.005, 0.0015
_WARM_UP = 5  # Rounds over which the rate rises, while the optimiser has no statistics yet.
_STEADY = 1 / 3  # The share of the rounds before the rate begins to fall to zero.
_EASING = 0.5  # The share of the rounds on an easier task.
_IMITATING = 0.15  # The share of the rounds that go to examples, if there are any.
_USUAL_ERROR = 0.3  # Of a slope. Larger ones come from watersheds, and count less than by squares.


class Easing(NamedTuple):
    """How much easier a task is made at first. It returns to itself gradually.

    Attributes:
        friction: a factor that weakens V. No path is trapped then, and as the wells deepen, the
            guide moves aside. On the task itself, it would only learn to give up in them.
        diffusion: a factor that heats the noise, so that paths meet more routes.
    """

    friction: float = 1.0
    diffusion: float = 1.0

    def applied(self, task: Task, power: float) -> Task:
        """The task, with both factors to this power."""
        return task.replace(
            friction=task.friction * self.friction**power,
            diffusion=task.diffusion * self.diffusion**power,
        )


class Pupil(NamedTuple):
    """A guide to train, and any `examples` of paths that it should imitate first."""

    guide: Learned
    rng: np.random.Generator
    is_new: bool
    easing: Easing = Easing()
    examples: Lesson | None = None


def round_size(task: Task) -> int:
    """What a round takes, as the number of single steps that could be sampled in that time."""
    # With its gradient, a step takes four times as long.
    return 4 * _lesson_paths(task) * (task.n_steps + _FITS * _STEPS)


def trained(
    model: Model,
    pupils: Sequence[Pupil],
    rounds: int,
    report: Callable[[str], None],
) -> list[Learned]:
    """Train the pupils side by side."""
    courses = [_course(model, pupil, rounds) for pupil in pupils]
    for i in range(rounds):
        report(f"learning guides, {100 * i // rounds}%")
        guides = on_all_cores(next, courses)
    return jax.device_get(guides)


def _lesson_paths(task: Task) -> int:
    return min(_PATHS, batch_limit(task))


class _State(NamedTuple):
    weights: dict[str, Array]
    moments: dict[str, soap.Moments]
    count: Any


def _course(model: Model, pupil: Pupil, rounds: int) -> Iterator[Learned]:
    """The guide after each round."""
    task, paths, rng = model.task, _lesson_paths(model.task), pupil.rng
    moments = {name: soap.moments_for(matrix) for name, matrix in pupil.guide.weights.items()}
    guide, state = on_device((pupil.guide, _State(pupil.guide.weights, moments, 0.0)))
    top_rate = _RATE if pupil.is_new or pupil.examples else _FINE_RATE
    for i in range(rounds):
        done = i / rounds
        eased = flatten(pupil.easing.applied(task, max(1 - done / _EASING, 0)))
        if pupil.examples and done < _IMITATING:
            lesson = chosen(pupil.examples, rng.integers(len(pupil.examples.weights), size=paths))
        else:
            lesson = own_lesson(eased, guide, new_key(rng), paths)
        rate = np.float32(top_rate * min((i + 1) / _WARM_UP, 1, (1 - done) / (1 - _STEADY)))
        state = _fitted(eased, guide, state, lesson, rate, new_key(rng))
        guide = _with(guide, jax.block_until_ready(state.weights))
        yield guide


def _with(guide: Learned, weights: dict[str, Any]) -> Learned:
    return eqx.tree_at(lambda guide: guide.weights, guide, weights)


@kernel()
def _fitted(
    task: Task,
    guide: Learned,
    state: _State,
    lesson: Lesson,
    rate: Array,
    words: Array,
) -> _State:
    def loss(weights: dict[str, Array], steps: Array) -> Array:
        trace, slopes = jax.tree.map(lambda rows: rows[steps], (lesson.trace, lesson.slopes))
        misfits = jax.vmap(_misfit, (None, None, 0, 0, 0))
        return jnp.mean(lesson.weights * misfits(task, _with(guide, weights), steps, trace, slopes))

    def fit(state: _State, steps: Array) -> tuple[_State, None]:
        return _descended(state, jax.grad(loss)(state.weights, steps), rate), None

    # Each fit sees steps from all over the horizon.
    spots = jnp.arange(_STEPS) + jax.random.uniform(episode_key(words), (_FITS, _STEPS))
    state, _ = jax.lax.scan(fit, state, (spots * task.n_steps / _STEPS).astype(jnp.int32))
    return state._replace(moments={name: soap.realigned(m) for name, m in state.moments.items()})


def _misfit(task: Task, guide: Learned, k: Array, step: Trace, slopes: Batch) -> Values:
    """Huber's loss on the error of the guide's slope, over one width of its noise."""
    control, log_widths = steering_of(task, guide)(k, step.x, step.drift)
    noise, widths = step.kicks - mean_kick(task, control), jnp.exp(log_widths)
    errors = admitted(task, k, step.x, (noise / widths**2 - slopes) * jax.lax.stop_gradient(widths))
    return jnp.sqrt(_USUAL_ERROR**2 + jnp.sum(errors**2, (0, 1)) / task.action_size)


def _descended(state: _State, gradient: dict[str, Array], rate: Array) -> _State:
    """A gradient of unit length tames the rare one that explodes, and one that is NaN is lost."""
    norm, count = optax.tree.norm(gradient), state.count + 1
    weights, moments = {}, {}
    for name, each in gradient.items():
        unit = jnp.where(norm > 0, jnp.nan_to_num(each / norm), 0)
        direction, moments[name] = soap.descend(unit, state.moments[name], count)
        weights[name] = state.weights[name] - rate * direction
    return _State(weights, moments, count)
