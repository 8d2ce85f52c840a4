"""Training a guide by score matching.

Each round draws a batch of paths, with a target for the gradient of −log(density) at every kick.
It then fits the gradient of the guide's own Gaussian to those targets.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.guides.base import batch_limit
from apic_baselines._optimum.guides.proposal import Trace, mean_kick, steering_of
from apic_baselines._optimum.learning import soap
from apic_baselines._optimum.learning.batches import TrainingBatch, on_policy_batch, select_paths
from apic_baselines._optimum.learning.network import LearnedGuide
from apic_baselines._optimum.learning.settings import TrainingSettings
from apic_baselines._optimum.model import Model, States, new_key
from apic_gym import Task
from apic_gym._interface import Batch, Values, dynamics, episode_key, flatten, kernel, on_device


class AnnealingSchedule(NamedTuple):
    """The factors by which training first makes a task easier. Both return to 1 geometrically.

    Attributes:
        friction: multiplies the friction, and so weakens the potential. No path is trapped at
            first, and the network learns to avoid the wells as they deepen. At their full depth,
            it would only learn to stop pushing once a path is trapped.
        diffusion: multiplies the diffusion, so that the paths explore more routes.
    """

    friction: float = 1.0
    diffusion: float = 1.0

    def apply(self, task: Task, power: float) -> Task:
        """Return the task with both factors applied, each raised to `power`."""
        return task.replace(
            friction=task.friction * self.friction**power,
            diffusion=task.diffusion * self.diffusion**power,
        )


class TrainingRun(NamedTuple):
    """A learned feedback law (a guide) to train, and how its training begins.

    Attributes:
        is_new: whether the guide is untrained.
        demonstrations: paths to imitate in the first rounds, if any.
        origins: the states from which to train, in place of the task's start.
    """

    guide: LearnedGuide
    rng: np.random.Generator
    is_new: bool
    annealing: AnnealingSchedule = AnnealingSchedule()
    demonstrations: TrainingBatch | None = None
    origins: States | None = None


class _OptimiserState(NamedTuple):
    weights: dict[str, Array]
    moments: dict[str, soap.Moments]
    count: Any


def round_size(task: Task, settings: TrainingSettings) -> int:
    """Return the cost of a round, as the number of time steps that could be sampled in its time."""
    steps = task.n_steps + settings.updates * settings.steps_per_update
    # With its gradient, a step takes four times as long.
    return 4 * _batch_size(task, settings) * steps


def train_guides(
    model: Model,
    runs: Sequence[TrainingRun],
    rounds: int,
    settings: TrainingSettings,
    report: Callable[[str], None],
) -> list[LearnedGuide]:
    """Train each run's feedback law for `rounds` rounds, in parallel, and return the laws.

    The runs advance one round at a time, so that `report` can show their progress.
    """
    in_progress = [_train(model, run, rounds, settings) for run in runs]
    for i in range(rounds):
        report(f"learning guides, {100 * i // rounds}%")
        guides = parallel_map(next, in_progress)
    return jax.device_get(guides)


def _batch_size(task: Task, settings: TrainingSettings) -> int:
    return min(settings.paths, batch_limit(task))


def _train(
    model: Model, run: TrainingRun, rounds: int, settings: TrainingSettings
) -> Iterator[LearnedGuide]:
    """Train one feedback law, and yield it after each round.

    A round fits the network to one batch of paths. Early rounds take the batch from the run's
    demonstrations, if it has any, and the others sample it under the law itself. The task starts as
    easy as `run.annealing` makes it. The learning rate warms up, holds, and then falls linearly.
    """
    paths, rng, demonstrations = _batch_size(model.task, settings), run.rng, run.demonstrations
    moments = {name: soap.initial_moments(matrix) for name, matrix in run.guide.weights.items()}
    if not settings.preconditions:
        moments = {name: each._replace(bases=(None, None)) for name, each in moments.items()}
    guide, state = on_device((run.guide, _OptimiserState(run.guide.weights, moments, 0.0)))
    is_fine_tuning = not (run.is_new or demonstrations)
    peak_rate = settings.fine_learning_rate if is_fine_tuning else settings.learning_rate
    for i in range(rounds):
        done = i / rounds
        annealing_left = max(1 - done / settings.annealing_fraction, 0)
        task = flatten(run.annealing.apply(model.task, annealing_left))
        if demonstrations and done < settings.imitation_fraction:
            chosen = rng.integers(len(demonstrations.weights), size=paths)
            batch = select_paths(demonstrations, chosen)
        elif run.origins:
            count = paths // np.gcd(paths, settings.targets.paths_per_origin)
            k, x = run.origins.select(rng.integers(len(run.origins.k), size=count))
            origins = k.astype(np.int32), model.batch(x)
            batch = on_policy_batch(task, guide, new_key(rng), paths, settings.targets, origins)
        else:
            batch = on_policy_batch(task, guide, new_key(rng), paths, settings.targets)
        warm_up = (i + 1) / settings.warm_up_rounds
        decay = (1 - done) / (1 - settings.constant_fraction)
        rate = np.float32(peak_rate * min(warm_up, 1, decay))
        shape = settings.updates, settings.steps_per_update
        state = _fit(task, guide, state, batch, rate, new_key(rng), shape, settings.huber_threshold)
        guide = _with_weights(guide, jax.block_until_ready(state.weights))
        yield guide


def _with_weights(guide: LearnedGuide, weights: dict[str, Any]) -> LearnedGuide:
    return eqx.tree_at(lambda guide: guide.weights, guide, weights)


@kernel("shape", "huber_threshold")
def _fit(
    task: Task,
    guide: LearnedGuide,
    state: _OptimiserState,
    batch: TrainingBatch,
    rate: Array,
    key_words: Array,
    shape: tuple[int, int],
    huber_threshold: float,
) -> _OptimiserState:
    """Fit the network to one batch of paths under a smooth Huber loss, and return the new state.

    `shape` is the number of updates, and the number of time steps that each update sees. `rate` is
    the learning rate.
    """

    def loss(weights: dict[str, Array], steps: Array) -> Array:
        trace, targets = jax.tree.map(lambda rows: rows[steps], (batch.trace, batch.targets))
        squared_errors = jax.vmap(_squared_error, (None, None, 0, 0, 0))(
            task, _with_weights(guide, weights), steps, trace, targets
        )
        return jnp.mean(batch.weights * jnp.sqrt(huber_threshold**2 + squared_errors))

    def update(state: _OptimiserState, steps: Array) -> tuple[_OptimiserState, None]:
        return _optimiser_step(state, jax.grad(loss)(state.weights, steps), rate), None

    # The time steps are stratified, so that each update sees the whole horizon.
    strata = jnp.arange(shape[1]) + jax.random.uniform(episode_key(key_words), shape)
    state, _ = jax.lax.scan(update, state, (strata * task.n_steps / shape[1]).astype(jnp.int32))
    return state._replace(
        moments={name: soap.update_eigenbases(m) for name, m in state.moments.items()}
    )


def _squared_error(
    task: Task, guide: LearnedGuide, k: Array, step: Trace, targets: Batch
) -> Values:
    """Return each path's score-matching error at step k, as a mean square over the coordinates.

    The guide's kick (control·dt plus noise) is Gaussian. The gradient of its −log(density) at the
    recorded kick is compared with `targets`, in units of the guide's own noise.
    """
    control, log_widths = steering_of(task, guide)(k, step.x, step.drift)
    noise, widths = step.kicks - mean_kick(task, control), jnp.exp(log_widths)
    errors = (noise / widths**2 - targets) * jax.lax.stop_gradient(widths)
    squares = jnp.sum(dynamics.mask_inactive(task, k, step.x, errors) ** 2, (0, 1))
    return step.counted(squares) / task.action_size


def _optimiser_step(
    state: _OptimiserState, gradient: dict[str, Array], rate: Array
) -> _OptimiserState:
    """Take a step along the normalised gradient, so that a rare huge or NaN one does no harm."""
    norm, count = optax.tree.norm(gradient), state.count + 1
    weights, moments = {}, {}
    for name, each in gradient.items():
        unit = jnp.where(norm > 0, jnp.nan_to_num(each / norm), 0)
        direction, moments[name] = soap.update_direction(unit, state.moments[name], count)
        weights[name] = state.weights[name] - rate * direction
    return _OptimiserState(weights, moments, count)
