"""Training the actor and the critic on short stretches of simulated episodes.

The critic is fitted to the cost-to-go and to its gradient, the costate. Both targets are TD(λ)
returns, from which the critic's own estimate of the noise's effect is subtracted. That term has
mean zero, and removes most of their variance. The actor descends along the same costates, which is
Pontryagin's condition for the best action.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from apic_baselines._optimum import relaxation
from apic_baselines._optimum.bracket.networks import Networks, is_crowded
from apic_baselines._optimum.learning import soap
from apic_baselines._optimum.model import Model, States, new_key
from apic_baselines._optimum.plans import scores_at
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    TaskInfo,
    Values,
    draw_starts,
    dynamics,
    episode_key,
    fields,
    kernel,
    on_device,
    vectors,
)

LANES = 64  # The episodes that run side by side.
STRETCH = 32  # The most steps that each takes between two updates.
_UPDATES_PER_CALL = 10  # The optimiser's eigenbases are recomputed between calls.
# For so many updates the actor copies the best open-loop plan, while the critic learns.
_IMITATION_UPDATES = 40
_TRACE = 0.9  # The λ of TD(λ).
_RATES = 0.012, 0.016  # The actor's and the critic's, at the start of a period of training.
# The weight of the critic's error in value beside that in gradient. A costate does not show what it
# is worth to reach a stopping region sooner, so on such a task the values count for more.
_VALUE_WEIGHT, _STOP_VALUE_WEIGHT = 1.0, 30.0
# A new episode begins in mid-flight with this probability, at a recent state that is moved by a
# random share of the typical lengths. The dual exploits the critic wherever it is untrained.
_RESTART_SHARE, _JITTER = 0.6, (0.04, 1.3)
_POOL_SHARE, _POOL_SIZE = 0.3, 4096  # Of those states, this share comes from the caller's pool.
_OUTLIER = 8.0  # No sample's error counts as more than this many times the batch's mean error.
_FARTHEST = 100.0  # In typical lengths. A path that goes farther has diverged.


class Learner(NamedTuple):
    """All that training carries from one update to the next."""

    networks: Networks
    moments: Any
    updates: Any
    k: Any
    x: Batch


class _Stretch(NamedTuple):
    """L steps of B episodes. Each array has the step on its first axis and the episode on its last.

    Attributes:
        relaxed: the actions.
        landing, after: the end of the step without the noise, and with it.
        noise: the standard normal noise.
        ends: whether the episode ends with this step, so that another follows in its lane.
        is_valid: whether the step is finite.
    """

    k: Array
    x: Array
    drift: Array
    relaxed: Array
    cost: Array
    landing: Array
    after: Array
    noise: Array
    ends: Array
    is_valid: Array


def new_learner(model: Model, networks: Networks, rng: np.random.Generator) -> Learner:
    """Return the state in which training begins, with the episodes at different steps."""
    moments = jax.tree.map(soap.initial_moments, (networks.actor, networks.critic))
    k = rng.integers(model.task.n_steps, size=LANES) * (np.arange(LANES) % 2)
    return on_device(Learner(networks, moments, 0, k, model.batch(model.starts(rng, LANES))))


def train(
    model: Model,
    learner: Learner,
    plan: np.ndarray,
    pool: States,
    updates: int,
    rng: np.random.Generator,
    report: Callable[[str], None],
) -> Learner:
    """Take so many updates at a falling rate. Some episodes begin at the states in `pool`."""
    k, x = pool.select(rng.integers(len(pool.k), size=_POOL_SIZE))
    constants = on_device((plan, k, model.batch(x)))
    calls = max(updates // _UPDATES_PER_CALL, 1)
    for call in range(calls):
        report(f"training a policy, {call / calls:.0%}")
        rate = np.float32(min((call + 1) / 3, 1 - call / calls))
        learner = _train(model.device_task, learner, *constants, rate, new_key(rng))
        jax.block_until_ready(learner.updates)
    return learner


@kernel()
def _train(
    task: Task, learner: Learner, plan: Array, pool_k: Array, pool_x: Batch, rate: Array, key: Array
) -> Learner:
    def update(learner: Learner, key: PRNGKeyArray) -> tuple[Learner, None]:
        networks, count = learner.networks, learner.updates + 1
        restart_key, noise_key = jax.random.split(key)
        restarts = _restarts(task, learner, pool_k, pool_x, restart_key)
        (k, x), stretch = _play(task, learner, restarts, noise_key)
        gradients = _gradients(task, networks, stretch, plan, count <= _IMITATION_UPDATES)
        weights, moments = [], []
        for layers, slopes, states, own_rate in zip(
            (networks.actor, networks.critic), gradients, learner.moments, _RATES, strict=True
        ):
            pairs = zip(map(jnp.nan_to_num, slopes), states, strict=True)
            changes, states = zip(*(soap.update_direction(*p, count) for p in pairs), strict=True)
            step = rate * own_rate
            weights.append(tuple(w - step * c for w, c in zip(layers, changes, strict=True)))
            moments.append(states)
        networks = dataclasses.replace(networks, actor=weights[0], critic=weights[1])
        return Learner(networks, tuple(moments), count, k, x), None

    learner, _ = jax.lax.scan(
        update, learner, jax.random.split(episode_key(key), _UPDATES_PER_CALL)
    )
    moments = tuple(tuple(map(soap.update_eigenbases, each)) for each in learner.moments)
    return learner._replace(moments=moments)


def _restarts(
    task: Task, learner: Learner, pool_k: Array, pool_x: Batch, key: PRNGKeyArray
) -> tuple[Array, Batch, Batch]:
    """Return the step and positions at which each lane's next episode begins, and true starts."""
    keys = jax.random.split(key, 3)
    starts = draw_starts(task, keys[0], LANES)
    kind, size, index = jax.random.uniform(keys[1], (3, LANES), jnp.float32)
    index, is_pooled = (index * _POOL_SIZE).astype(jnp.int32), kind < _POOL_SHARE * _RESTART_SHARE
    k = jnp.where(is_pooled, pool_k[index], learner.k[index % LANES])
    x = jnp.where(is_pooled, pool_x[..., index], learner.x[..., index % LANES])
    lengths = learner.networks.units.lengths.reshape(*task.shape, 1)
    jitter = _JITTER[0] * (_JITTER[1] / _JITTER[0]) ** size
    shifts = vectors.normal(keys[2], x.shape)
    if is_crowded(task):  # Moving each particle on its own would only dissolve a crowd.
        shifts = 0.7 * shifts[:1] + 0.15 * shifts
    x = TaskInfo(task).space.placed(x + jitter * lengths * shifts)
    is_restart = (kind < _RESTART_SHARE) & ~dynamics.in_stop_region(task, x)
    return jnp.where(is_restart, k, 0), jnp.where(is_restart, x, starts), starts


def _play(
    task: Task, learner: Learner, restarts: tuple[Array, Batch, Batch], key: PRNGKeyArray
) -> tuple[tuple[Array, Batch], _Stretch]:
    """Continue the episodes for one stretch, and begin a new one wherever one ends."""
    networks, (*first_restart, starts) = learner.networks, restarts
    lengths = networks.units.lengths.reshape(*task.shape, 1)

    def step(carry: tuple[Array, ...], noise: Batch) -> tuple[tuple[Array, ...], _Stretch]:
        k, x, next_k, next_x = carry
        t = dynamics.time_of(task, k)
        drift = dynamics.drift(task, t, x)
        relaxed = relaxation.decide(task, networks.scores(task, k, x, drift))
        velocity, cost = relaxation.effect(task, t, x, drift, relaxed)
        landing, after = (relaxation.landing(task, x, velocity, each) for each in (0.0, noise))
        offsets = TaskInfo(task).space.nearest(after - starts) / lengths
        is_valid = jnp.isfinite(cost) & (jnp.abs(offsets) < _FARTHEST).all((0, 1))
        ends = (k + 1 == task.n_steps) | dynamics.in_stop_region(task, after) | ~is_valid
        record = _Stretch(k, x, drift, relaxed, cost, landing, after, noise, ends, is_valid)
        # A step that is not finite is replaced by a harmless one, which the losses then ignore.
        blank = _Stretch(k, starts, 0, 0, 0, starts, starts, 0, ends, is_valid)  # type: ignore[arg-type]
        record = jax.tree.map(functools.partial(jnp.where, is_valid), record, blank)
        old, new = (k + 1, after, next_k, next_x), (next_k, next_x, 0 * k, starts)
        return jax.tree.map(functools.partial(jnp.where, ends), new, old), record

    noise = vectors.normal(key, (min(task.n_steps, STRETCH), *learner.x.shape))
    (k, x, *_), stretch = jax.lax.scan(step, (learner.k, learner.x, *first_restart), noise)
    return (k, x), stretch


def _gradients(
    task: Task, networks: Networks, stretch: _Stretch, plan: Array, imitates: Array
) -> tuple[Any, Any]:
    """Return the gradients of the actor's and of the critic's loss."""
    flat, units, length = jax.tree.map(_merged, stretch), networks.units, len(stretch.k)

    widths = dynamics.noise_widths(task, flat.x)

    def critic(layers: Any) -> tuple[Values, Batch]:
        """Return the cost-to-go that is expected given the step's noise, and its gradient."""
        own = dataclasses.replace(networks, critic=layers)
        return _with_slope(
            lambda x: jnp.add(*own.value_and_luck(task, flat.k, x, widths, flat.noise)),
            flat.landing,
        )

    lucky, pull_back = jax.vjp(critic, networks.critic)
    values, slopes = _with_slope(lambda x: networks.value(task, flat.k, x), flat.landing)
    predictions = jax.tree.map(lambda array: _split(array, length), (values, slopes, *lucky))
    value_errors, slope_errors, action_slopes = map(_merged, _errors(task, stretch, predictions))

    # Costly states get less weight. It depends only on the prediction, and so adds no bias.
    weights = flat.is_valid / (1 + (jnp.maximum(values - units.levels[0], 0) / units.cost) ** 2)
    lengths = units.lengths.reshape(*task.shape, 1)
    value_weight = _VALUE_WEIGHT if task.stop is None else _STOP_VALUE_WEIGHT
    critic_gradient = pull_back(
        (
            value_weight * _tamed(weights * value_errors / units.cost) / units.cost,
            _tamed(weights * slope_errors * lengths / units.cost) * lengths / units.cost,
        )
    )[0]

    def actor(layers: Any) -> Array:
        return dataclasses.replace(networks, actor=layers).scores(task, flat.k, flat.x, flat.drift)

    scores, pull_back = jax.vjp(actor, networks.actor)
    push = _score_slopes(task, scores, _tamed(jnp.sqrt(weights) * action_slopes))
    imitation = (scores - scores_at(task, plan, flat.k).T) / units.action
    return pull_back(jnp.where(imitates, imitation, push) / units.action)[0], critic_gradient


def _with_slope(function: Callable[[Batch], Values], x: Batch) -> tuple[Values, Batch]:
    values, pull_back = jax.vjp(function, x)
    return values, pull_back(jnp.ones_like(values))[0]


def _errors(task: Task, stretch: _Stretch, predictions: Any) -> tuple[Array, Array, Array]:
    """Return the critic's errors in value and in gradient, and the cost's slope in the actions."""

    def step_back(later: tuple[Any, ...], inputs: Any) -> tuple[tuple[Any, ...], Any]:
        step, (value, slope, lucky_value, lucky_slope) = inputs
        later_value, later_slope, has_later = later
        later_value = jnp.where(step.ends, dynamics.terminal_cost(task, step.after), later_value)
        later_slope = jnp.where(
            step.ends, fields.gradients(dynamics.end_cost_function(task), step.after), later_slope
        )
        is_known = (has_later | step.ends) & step.is_valid
        has_slope = is_known & ~dynamics.in_stop_region(task, step.after)
        value_error = _finite(jnp.where(is_known, lucky_value - later_value, 0))
        slope_error = _finite(jnp.where(has_slope, lucky_slope - later_slope, 0))

        def move(x: Batch, relaxed: Array) -> tuple[Batch, Values]:
            t = dynamics.time_of(task, step.k)
            velocity, cost = relaxation.effect(task, t, x, dynamics.drift(task, t, x), relaxed)
            return relaxation.landing(task, x, velocity), cost

        costate = slope - _TRACE * slope_error
        by_x, by_action = jax.vjp(move, step.x, step.relaxed)[1]((costate, jnp.ones_like(value)))
        earlier = step.cost + value - _TRACE * value_error, by_x, step.is_valid
        return earlier, (value_error, slope_error, _finite(by_action))

    last = stretch.cost[0], stretch.x[0], jnp.zeros(LANES, bool)
    return jax.lax.scan(step_back, last, (stretch, predictions), reverse=True)[1]


def _score_slopes(task: Task, scores: Array, slopes: Array) -> Array:
    """Return the slope of the actor's loss in its scores, from that of the cost in the actions."""
    is_discrete = TaskInfo(task).action_set.n_choices
    slopes -= slopes.mean(0) if is_discrete else 0
    slopes /= jnp.sqrt(jnp.mean(slopes**2)) + 1e-30
    if is_discrete:  # The scores are fitted to the advantages of the choices.
        return scores + slopes
    # Beyond the limit a score has no effect. It may return inside, and must not drift far out.
    excess = scores - jnp.clip(scores, -1, 1)
    return jnp.where(excess * slopes < 0, 0, slopes) + 0.1 * excess


def _tamed(errors: Array) -> Array:
    """Scale down the samples, on the last axis, whose errors are outliers."""
    sizes = jnp.sqrt(jnp.sum(errors.reshape(-1, errors.shape[-1]) ** 2, 0))
    limit = _OUTLIER * jnp.mean(jnp.minimum(sizes, _OUTLIER * jnp.minimum(sizes, 1e30).mean()))
    return errors * jnp.where(sizes > limit, limit / sizes, 1)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _merged(array: Array) -> Array:
    """Turn (L, …, B) into one batch, (…, L·B)."""
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)


def _split(array: Array, length: int) -> Array:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], length, -1), -2, 0)
