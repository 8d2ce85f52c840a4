"""Proximal policy optimisation (Schulman et al., 2017), compiled as a whole and unaided.

It sees only observations and rewards. Each round plays a batch of whole episodes with held actions,
and then takes a few epochs of gradient steps on them. Three choices suit it to these tasks:

- Costs are not discounted, since the horizon is part of the problem and the policy sees the time.
- The size of the exploration noise is not learned. Noise costs work, so a learned size would vanish
  before the policy has found the best route. That work is estimated and subtracted from the costs.
  It is the same for opposite noises, so this lowers the gradient's variance and adds no bias.
- The critic predicts the cost-to-go relative to its mean and spread at each decision. The costs may
  then have either sign and any offset, and may fall by orders of magnitude during training.
"""

import math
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
from apic_baselines._agents.critic import Critic
from apic_baselines._agents.plain_network import Layer, apply_layers, copied_layers
from apic_baselines._agents.training import Training

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99, eps=1e-6))
_RETURN_MEMORY = 0.7  # The weight of earlier rounds in the mean and the spread of the cost-to-go.
# In units of the spread, for advantages and the critic's errors. One disastrous episode must not
# decide a round. A tighter limit would bias the policy on tasks whose costs are skewed.
_OUTLIER_LIMIT = 8.0
_MOST_EPISODES = 4096  # In one round, which bounds the memory.
# Without feedback the critic cannot see what an action did, so only the later costs show it. Nor
# can the policy correct for its own noise, which is therefore a third of the usual.
_WITHOUT_FEEDBACK = {"gae_lambda": 1.0, "first_noise": 0.7, "last_noise": 0.25}


class Settings(eqx.Module):
    """The hyperparameters. `scripts/tune_learners.py` chose the defaults of the real numbers.

    A large budget or a long episode changes some defaults, as `_defaults_for` says.

    Attributes:
        decisions: the number of actions in an episode. Each is held for an equal number of steps.
        width: the units in each of the two hidden layers of the actor and of the critic.
        episodes: the episodes in a round, which is rounded up to fill the minibatches evenly.
        epochs, minibatches: the passes over a round's episodes, and the updates in each pass.
        learning_rate, critic_learning_rate: Adam's rates at the start. They fall linearly to 0.
            The actor's is also multiplied by the square root of the exploration's size.
        gae_lambda: λ of generalised advantage estimation.
        clip_range: how far the ratio of the new and the old probability may differ from 1.
        first_noise, last_noise: the size of the exploration at the start and at the end, as
            `Exploration.size` defines it.
    """

    decisions: int = count(25, most=10_000)
    width: int = count(64, most=4096)
    episodes: int = count(16, most=_MOST_EPISODES)
    epochs: int = count(6, most=1000)
    minibatches: int = count(4, most=_MOST_EPISODES)
    learning_rate: float = number(0.003)
    critic_learning_rate: float = number(0.01)
    gae_lambda: float = number(0.9, most=1)
    clip_range: float = number(0.45)
    first_noise: float = number(2.2)
    last_noise: float = number(0.8)


class State(NamedTuple):
    """All that training carries from one round to the next.

    Attributes:
        cost_mean, cost_spread: the mean and the standard deviation of the cost-to-go, (D, 1).
    """

    statistics: Statistics
    exploration: Exploration
    actor: Weights
    critic: Weights
    optimisers: tuple[Any, Any]
    cost_mean: Any
    cost_spread: Any


class Samples(NamedTuple):
    """A round's decisions, each with the shape (B, D, …), as the losses need them."""

    inputs: Array
    actions: Array
    old_means: Array
    advantages: Array
    targets: Array
    is_valid: Array


def learn(training: Training) -> Agent:
    """Train an agent."""
    settings = loop.settings_for(Settings, training, _defaults_for(training))
    return loop.run(loop.Algorithm(initial_state, train_round, critic_of), settings, training)


def _defaults_for(training: Training) -> dict[str, float]:
    """Return the defaults that depend on the budget and on the length of an episode.

    Beyond 4,096 episodes, the rounds grow with the square root of the budget. That makes the
    gradient precise, and what then limits the policy is the bias from holding actions and from the
    noise. So both shrink, and fewer epochs pay for the extra decisions. Unless an episode is very
    short, there are at most as many epochs as steps in a decision, which bounds the time per step.
    """
    base, n_steps = Settings(), training.task.n_steps
    # Powers of two fill the vector registers, and let similar budgets share their compiled code.
    growth = 2 ** min(max(round(math.log2(training.steps / n_steps / 2048) / 2), 0), 6)
    refinement = min(math.sqrt(growth), 3)
    # A long episode gets more decisions, as long as each lasts three steps. The effect of a
    # briefer action drowns in the task's own noise.
    most = round(base.decisions * max(refinement, 2))
    decisions = max(base.decisions, min(math.ceil(n_steps / 3), most))
    repeat, epochs = math.ceil(n_steps / decisions), round(base.epochs / refinement)
    return {
        "episodes": base.episodes * growth,
        "minibatches": base.minibatches * min(growth, max(growth // 2, 2)),
        "decisions": decisions,
        "epochs": epochs if repeat < 3 else min(epochs, repeat),
        "last_noise": base.last_noise / math.sqrt(refinement),
        "gae_lambda": base.gae_lambda**refinement,
    } | ({} if training.task.feedback else _WITHOUT_FEEDBACK)


def initial_state(
    env: ScaledEnv, settings: Settings, statistics: Statistics, rng: np.random.Generator
) -> State:
    """Return untrained networks."""
    inputs = len(statistics.mean)
    actor = networks.new_weights(inputs, settings.width, env.action_size, rng)
    critic = networks.new_weights(inputs, settings.width, 1, rng)
    unknown = np.zeros((env.decisions, 1))
    optimisers = _ADAM.init(actor), _ADAM.init(critic)
    return State(statistics, Exploration(), actor, critic, optimisers, unknown, unknown)


def train_round(
    env: ScaledEnv, settings: Settings, state: State, spent: Array, key: PRNGKeyArray
) -> tuple[State, Experience, dict[str, Array]]:
    """Play one batch of episodes, and improve the actor and the critic on it."""
    noise_key, env_key, order_key = jax.random.split(key, 3)
    std = state.exploration.size(settings.first_noise, settings.last_noise, spent)
    layers = networks.input_layers(env, state.statistics)
    episodes = math.ceil(settings.episodes / settings.minibatches) * settings.minibatches
    noise = std * antithetic_noise(noise_key, env.decisions, episodes, env.action_size)
    seen = env.collect(lambda obs: mlp(state.actor, apply_layers(layers, obs)), noise, env_key)

    exploration = state.exploration.after(seen, noise)
    costs = seen.costs - exploration.cost_of(noise) * seen.is_valid
    state = _with_cost_statistics(state._replace(exploration=exploration), costs, seen.is_valid)
    inputs = apply_layers(layers, seen.observations[:-1])
    values = (
        state.cost_mean + state.cost_spread * mlp(state.critic, inputs)[..., 0]
    ) * seen.is_valid
    excess = _excess_costs(costs, values, settings.gae_lambda)
    targets = (values + excess - state.cost_mean) / state.cost_spread
    advantages = _standardised(-excess, seen.is_valid)
    samples = Samples(
        inputs, seen.actions, seen.actions - noise, advantages, targets, seen.is_valid
    )
    samples = jax.tree.map(lambda array: array.swapaxes(0, 1), samples)

    def update(state: State, episodes: Array) -> tuple[State, dict[str, Array]]:
        batch = jax.tree.map(lambda a: a[episodes].reshape(-1, *a.shape[2:]), samples)
        actor_gradient, figures = jax.grad(_actor_loss, has_aux=True)(
            state.actor, batch, std, settings.clip_range
        )
        value_loss, critic_gradient = jax.value_and_grad(_critic_loss)(state.critic, batch)
        actor_rate = settings.learning_rate * (1 - spent) * jnp.sqrt(std)
        critic_rate = settings.critic_learning_rate * (1 - spent)
        actor, first = descend(_ADAM, state.actor, actor_gradient, state.optimisers[0], actor_rate)
        critic, second = descend(
            _ADAM, state.critic, critic_gradient, state.optimisers[1], critic_rate
        )
        state = state._replace(actor=actor, critic=critic, optimisers=(first, second))
        return state, figures | {"value_loss": value_loss}

    # A minibatch consists of whole episodes, since shuffling single decisions is slow.
    keys = jax.random.split(order_key, settings.epochs)
    orders = jax.vmap(lambda key: jax.random.permutation(key, episodes))(keys)
    minibatches = orders.reshape(settings.epochs * settings.minibatches, -1)
    state, figures = jax.lax.scan(update, state, minibatches)
    figures = jax.tree.map(lambda each: each[-settings.minibatches :].mean(), figures)
    unexplained = excess.var(where=seen.is_valid) / (values + excess).var(where=seen.is_valid)
    figures |= {"explained_variance": 1 - unexplained, "noise": std * env.action_unit}
    statistics = networks.with_experience(state.statistics, env, seen)
    return state._replace(statistics=statistics), seen, figures


def critic_of(
    env: ScaledEnv, settings: Settings, state: State, inputs: tuple[Layer, ...]
) -> Critic:
    """Return the critic in the task's units. It leaves out the work of the exploration noise."""
    costs = env.cost_unit * np.hstack([state.cost_mean, state.cost_spread])
    head = copied_layers(networks.mlp_layers(state.critic))
    return Critic(inputs, head, 0.0, np.column_stack([env.decision_times, costs]))


def _with_cost_statistics(state: State, costs: Array, is_valid: Array) -> State:
    """Move the mean and the spread of the cost-to-go towards those of these episodes."""
    to_go = jax.lax.cumsum(costs, reverse=True)
    count = is_valid.sum(1, keepdims=True)
    mean = to_go.sum(1, keepdims=True) / jnp.maximum(count, 1)
    deviations = jnp.abs(to_go - mean).sum(1, where=is_valid, keepdims=True)
    spread = deviations / jnp.maximum(count, 1)
    # At a decision that few episodes reach, the spread would be too small by chance.
    spread = jnp.maximum(spread, spread.mean() / 10 + 1e-12)
    memory = jnp.where(state.cost_spread > 0, jnp.where(count > 0, _RETURN_MEMORY, 1), 0)
    return state._replace(
        cost_mean=memory * state.cost_mean + (1 - memory) * mean,
        cost_spread=memory * state.cost_spread + (1 - memory) * spread,
    )


def _excess_costs(costs: Array, values: Array, gae_lambda: float) -> Array:
    """Return by how much each decision cost more than predicted, which is minus its advantage."""
    errors = costs + jnp.diff(values, axis=0, append=0.0)

    def step_back(later: Array, error: Array) -> tuple[Array, Array]:
        return (error + gae_lambda * later,) * 2

    return jax.lax.scan(step_back, jnp.zeros_like(errors[0]), errors, reverse=True)[1]


def _standardised(advantages: Array, is_valid: Array) -> Array:
    centred = advantages - advantages.mean(where=is_valid)
    spread = centred.std(where=is_valid) + 1e-12
    return jnp.clip(centred / spread, -_OUTLIER_LIMIT, _OUTLIER_LIMIT)


def _actor_loss(
    actor: Weights, batch: Samples, std: Array, clip_range: float
) -> tuple[Array, dict[str, Array]]:
    """Return minus the clipped surrogate objective, and figures to log."""
    means = mlp(actor, batch.inputs)
    squares = (batch.actions - batch.old_means) ** 2 - (batch.actions - means) ** 2
    ratio = jnp.exp(jnp.minimum(squares.sum(-1) / (2 * std**2), 10))  # The cap avoids overflow.
    clipped = jnp.clip(ratio, 1 - clip_range, 1 + clip_range)
    surrogate = jnp.minimum(ratio * batch.advantages, clipped * batch.advantages)
    loss = -surrogate.mean(where=batch.is_valid)
    kl = jnp.sum((means - batch.old_means) ** 2, -1) / (2 * std**2)
    return loss, {
        "policy_loss": loss,
        "kl": kl.mean(where=batch.is_valid),
        "clip_fraction": jnp.mean(ratio != clipped, where=batch.is_valid),
    }


def _critic_loss(critic: Weights, batch: Samples) -> Array:
    errors = optax.huber_loss(mlp(critic, batch.inputs)[:, 0], batch.targets, delta=_OUTLIER_LIMIT)
    return errors.mean(where=batch.is_valid)
