"""Twin delayed deterministic policy gradients (Fujimoto et al., 2018), compiled and unaided.

It sees only observations and rewards. Each round plays a few whole episodes with held actions, adds
them to a replay buffer, and updates the networks on decisions drawn from that buffer.

- Costs are not discounted, since the horizon is part of the problem and the policy sees the time.
- The critics predict the inverse hyperbolic sine of the cost-to-go. That is logarithmic for large
  costs of either sign, so the costly episodes do not swamp the good ones.
- Only the more recent episodes are replayed. The early ones lie far from the policy's paths, and
  fitting them would take the critics' precision from where the actor needs it.
- The target uses the mean of the two critics. Their maximum, as in the paper, would add a bias at
  every decision, and without a discount those biases add up.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.compiled import loop, networks
from apic_baselines._agents.compiled.env import Experience, ScaledEnv
from apic_baselines._agents.compiled.exploration import Exploration, antithetic_noise
from apic_baselines._agents.compiled.networks import Statistics, Weights, descend, mlp
from apic_baselines._agents.compiled.settings import count, number
from apic_baselines._agents.critic import Critic, with_actions
from apic_baselines._agents.plain_network import Layer, apply_layers, copied_layers
from apic_baselines._agents.training import Training

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))
_BUFFER_NUMBERS = 2**22  # In the replay buffer's observations, which then take 16 MB.
_POLICY_DELAY = 2  # The critics' updates for each of the actor's, as in the paper.
_LARGEST_OUTPUT = 15.0  # Of a critic. Its hyperbolic sine is then still far from overflow.
# The exploration shrinks with the policy's cost only down to this one. The critics learn the effect
# of an action from the spread of the actions, so they need more noise than PPO does.
_LEAST_COST = 0.09
_ERROR_LIMIT = 3.0  # Relative to the predicted cost. One disaster must not decide an update.


class Settings(eqx.Module):
    """The hyperparameters. `scripts/tune_learners.py` chose the defaults of the real numbers.

    Attributes:
        decisions: the number of actions in an episode. Each is held for an equal number of steps.
        width: the units in each of the two hidden layers of the actor and of the critics.
        episodes: the episodes in a round.
        updates: the actor's updates in a round. The critics get twice as many.
        batch_size: the decisions in one update.
        return_steps: the number of decisions whose costs a target adds up before it bootstraps.
        learning_rate, critic_learning_rate: Adam's rates at the start. They fall linearly to 0.
        target_rate: how far the target critics move towards the critics, at each actor update.
        first_noise, last_noise: the size of the exploration at the start and at the end, as
            `Exploration.size` defines it.
        linear_range: the cost, in the env's unit, below which the critics' scale is linear.
        recent_share: the share of the episodes so far, counted from the latest, that is replayed.
    """

    decisions: int = count(25, most=10_000)
    width: int = count(64, most=4096)
    episodes: int = count(8, most=4096)
    updates: int = count(24, most=10_000)
    batch_size: int = count(128, most=65_536)
    return_steps: int = count(2, most=100)
    learning_rate: float = number(0.0004)
    critic_learning_rate: float = number(0.002)
    target_rate: float = number(0.1, most=1)
    first_noise: float = number(1.2)
    last_noise: float = number(0.5)
    linear_range: float = number(0.1)
    recent_share: float = number(0.4, most=1)


class Buffer(NamedTuple):
    """The latest episodes, along the first axis. `added` counts all episodes so far."""

    observations: Any
    actions: Any
    costs: Any
    lengths: Any
    added: Any


class State(NamedTuple):
    """All that training carries from one round to the next."""

    statistics: Statistics
    exploration: Exploration
    actor: Weights
    critics: list[Weights]
    target_critics: list[Weights]
    optimisers: tuple[Any, Any]
    buffer: Buffer


class Transitions(NamedTuple):
    """Decisions from the buffer, each with its cost until a later decision."""

    inputs: Array
    actions: Array
    costs: Array
    later_inputs: Array
    continues: Array


def learn(training: Training) -> Agent:
    """Train an agent."""
    # Without feedback a critic cannot see what an action did, so it must not be bootstrapped from.
    defaults = {} if training.task.feedback else {"return_steps": Settings().decisions}
    settings = loop.settings_for(Settings, training, defaults)
    return loop.run(loop.Algorithm(initial_state, train_round, critic_of), settings, training)


def initial_state(
    env: ScaledEnv, settings: Settings, statistics: Statistics, rng: np.random.Generator
) -> State:
    """Return untrained networks and an empty buffer."""
    inputs, m, decisions = len(statistics.mean), env.action_size, env.decisions
    actor = networks.new_weights(inputs, settings.width, m, rng)
    critics = [networks.new_weights(inputs + m + 1, settings.width, 1, rng) for _ in range(2)]
    size = env.observation_size
    capacity = max(min(_BUFFER_NUMBERS // ((decisions + 1) * size), 8192), settings.episodes)
    buffer = Buffer(
        observations=np.zeros((capacity, decisions + 1, size)),
        actions=np.zeros((capacity, decisions, m)),
        costs=np.zeros((capacity, decisions)),
        lengths=np.zeros(capacity, int),
        added=0,
    )
    optimisers = _ADAM.init(actor), _ADAM.init(critics)
    return State(statistics, Exploration(), actor, critics, critics, optimisers, buffer)


def train_round(
    env: ScaledEnv, settings: Settings, state: State, spent: Array, key: PRNGKeyArray
) -> tuple[State, Experience, dict[str, Array]]:
    """Play a few episodes, and then update the critics and the actor from the buffer."""
    noise_key, env_key, sample_key = jax.random.split(key, 3)
    std = state.exploration.size(settings.first_noise, settings.last_noise, spent, _LEAST_COST)
    layers = networks.input_layers(env, state.statistics)
    noise = std * antithetic_noise(noise_key, env.decisions, settings.episodes, env.action_size)
    seen = env.collect(lambda obs: mlp(state.actor, apply_layers(layers, obs)), noise, env_key)
    state = state._replace(exploration=state.exploration.after(seen, noise))
    limit = 1 / env.action_unit  # The env clips an action there.
    buffer = _with_episodes(state.buffer, seen._replace(actions=seen.actions.clip(-limit, limit)))
    rate = 1 - spent

    def update_critics(state: State, batch: Transitions) -> tuple[State, dict[str, Array]]:
        later_actions = mlp(state.actor, batch.later_inputs).clip(-limit, limit)
        later = _predictions(state.target_critics, batch.later_inputs, later_actions).mean(0)
        later = jnp.sinh(later.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT))
        targets = batch.costs / settings.linear_range + batch.continues * later
        gradient, figures = jax.grad(_critic_loss, has_aux=True)(state.critics, batch, targets)
        step = settings.critic_learning_rate * rate
        critics, optimiser = descend(_ADAM, state.critics, gradient, state.optimisers[1], step)
        state = state._replace(critics=critics, optimisers=(state.optimisers[0], optimiser))
        return state, figures

    def update(state: State, batches: Transitions) -> tuple[State, dict[str, Array]]:
        state, figures = jax.lax.scan(update_critics, state, batches)

        def loss(actor: Weights) -> Array:
            actions = mlp(actor, batches.inputs[0])
            # The critics know nothing beyond the limit, so a penalty keeps the actor within it.
            excess = jnp.maximum(jnp.abs(actions) - limit, 0)
            costs = _predictions(state.critics, batches.inputs[0], actions.clip(-limit, limit))
            return costs.mean() + jnp.mean(excess**2)

        policy_loss, gradient = jax.value_and_grad(loss)(state.actor)
        step = settings.learning_rate * rate
        actor, optimiser = descend(_ADAM, state.actor, gradient, state.optimisers[0], step)
        targets = optax.incremental_update(
            state.critics, state.target_critics, settings.target_rate
        )
        optimisers = optimiser, state.optimisers[1]
        state = state._replace(actor=actor, target_critics=targets, optimisers=optimisers)
        return state, figures | {"policy_loss": policy_loss}

    batches = _sample(buffer, layers, settings, sample_key)
    # The buffer stays outside the loop, which would otherwise copy it.
    state, figures = jax.lax.scan(update, state._replace(buffer=Buffer(*[None] * 5)), batches)
    figures = jax.tree.map(jnp.mean, figures) | {"noise": std * env.action_unit}
    statistics = networks.with_experience(state.statistics, env, seen)
    return state._replace(statistics=statistics, buffer=buffer), seen, figures


def critic_of(
    env: ScaledEnv, settings: Settings, state: State, inputs: tuple[Layer, ...]
) -> Critic | None:
    """Return the first critic, in the task's units, unless it reads the scores of choices."""
    if env.is_discrete:
        return None
    limit = Layer("clip", (-_LARGEST_OUTPUT, _LARGEST_OUTPUT))
    head = copied_layers([*networks.mlp_layers(state.critics[0]), limit, Layer("sinh")])
    scaling = np.array([[0, 0, env.cost_unit * settings.linear_range]])
    return Critic(inputs, head, env.action_unit, scaling)


def _predictions(critics: list[Weights], inputs: Array, actions: Array) -> Array:
    """Return each critic's output, (2, B)."""
    return jnp.stack([mlp(critic, with_actions(inputs, actions))[:, 0] for critic in critics])


def _critic_loss(
    critics: list[Weights], batch: Transitions, targets: Array
) -> tuple[Array, dict[str, Array]]:
    """Return a loss whose gradient vanishes where sinh(output) is the mean target, and figures.

    Least squares on asinh(target) would underrate rare, high costs, and the actor would seek risk.
    So the error is taken between costs, and then converted to the scale of the outputs.
    """
    outputs = _predictions(critics, batch.inputs, batch.actions)
    fixed = jax.lax.stop_gradient(outputs).clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)
    errors = jnp.clip((jnp.sinh(fixed) - targets) / jnp.cosh(fixed), -_ERROR_LIMIT, _ERROR_LIMIT)
    value_loss = jnp.mean(errors**2)
    explained = 1 - value_loss / jnp.arcsinh(targets).var()
    figures = {"value_loss": value_loss, "explained_variance": explained}
    return 2 * jnp.mean(errors * outputs), figures


def _with_episodes(buffer: Buffer, seen: Experience) -> Buffer:
    """Store the episodes in place of the oldest ones."""
    count = seen.costs.shape[1]
    rows = (buffer.added + jnp.arange(count)) % len(buffer.lengths)
    return Buffer(
        observations=buffer.observations.at[rows].set(seen.observations.swapaxes(0, 1)),
        actions=buffer.actions.at[rows].set(seen.actions.swapaxes(0, 1)),
        costs=buffer.costs.at[rows].set(seen.costs.T),
        lengths=buffer.lengths.at[rows].set(seen.is_valid.sum(0, dtype=jnp.int32)),
        added=buffer.added + count,
    )


def _sample(buffer: Buffer, layers: Any, settings: Settings, key: PRNGKeyArray) -> Transitions:
    """Draw a round's transitions: a random recent episode each, and a random decision in it."""
    shape, capacity = (settings.updates, _POLICY_DELAY, settings.batch_size), len(buffer.lengths)
    recent = jnp.clip(settings.recent_share * buffer.added, settings.episodes, capacity)
    first, second = jax.random.uniform(key, (2, *shape), jnp.float32)
    episodes = (buffer.added - 1 - (first * recent).astype(jnp.int32)) % capacity
    lengths = buffer.lengths[episodes]
    now = (second * lengths).astype(jnp.int32)
    later = jnp.minimum(now + settings.return_steps, lengths)
    costs = [
        jnp.where(now + i < later, buffer.costs[episodes, now + i], 0)
        for i in range(settings.return_steps)
    ]
    return Transitions(
        inputs=apply_layers(layers, buffer.observations[episodes, now]),
        actions=buffer.actions[episodes, now],
        costs=jnp.stack(costs).sum(0),
        later_inputs=apply_layers(layers, buffer.observations[episodes, later]),
        continues=later < lengths,
    )
