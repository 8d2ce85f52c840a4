"""Train PPO entirely inside `jit`, using the pure functions `reset` and `step`.

The learner sees only the observations and rewards that an env would give it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

import apic_baselines
import apic_gym

UPDATES = 128
EPISODES = 64  # Collected for each update.
EPOCHS = 10
MINIBATCHES = 4
WIDTH = 64  # Units in each hidden layer.
LAMBDA = 0.95  # The λ of generalised advantage estimation.
CLIP = 0.2
OPTIMISER = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(1e-3, eps=1e-5))


class Steps(NamedTuple):
    obs: jax.Array
    action: jax.Array
    reward: jax.Array
    is_valid: jax.Array  # False once the episode has stopped.


class Learner(NamedTuple):
    weights: dict
    optimiser: optax.OptState
    scales: tuple  # The observations' mean and standard deviation, and the rewards' scale.


def new_layers(key, inputs, outputs, last_gain):
    """Initialise a network with two hidden layers, as a list of (matrix, bias) pairs."""
    shapes = (inputs, WIDTH), (WIDTH, WIDTH), (WIDTH, outputs)
    layers = zip(jax.random.split(key, 3), shapes, (2**0.5, 2**0.5, last_gain), strict=True)
    return [(jax.nn.initializers.orthogonal(g)(k, s), jnp.zeros(s[1])) for k, s, g in layers]


def network(layers, scales, obs):
    """Apply a network's layers to the standardised observations."""
    x = (obs - scales[0]) / scales[1]
    for matrix, bias in layers[:-1]:
        x = jnp.tanh(x @ matrix + bias)
    return x @ layers[-1][0] + layers[-1][1]


def play(task, weights, scales, key):
    """Play one episode with Gaussian exploration noise, and return its `Steps`."""

    def act(carry, noise):
        state, obs, is_over = carry
        action = network(weights["actor"], scales, obs) + jnp.exp(weights["log_std"]) * noise
        state, next_obs, reward, ends = apic_gym.step(task, state, action)
        return (state, next_obs, ends), Steps(obs, action, reward, ~is_over)

    env_key, noise_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (task.n_steps, task.action_size))
    return jax.lax.scan(act, (*apic_gym.reset(task, env_key), False), noise)[1]


def play_many(task, weights, scales, key):
    """Play `EPISODES` episodes, and return their `Steps` indexed as [step, episode]."""
    keys = jax.random.split(key, EPISODES)
    return jax.vmap(lambda key: play(task, weights, scales, key), out_axes=1)(keys)


def log_prob_and_value(weights, scales, steps):
    """Return the log probability of each action, and the critic's value of each state."""
    mean = network(weights["actor"], scales, steps.obs)
    log_probability = norm.logpdf(steps.action, mean, jnp.exp(weights["log_std"])).sum(-1)
    return log_probability, network(weights["critic"], scales, steps.obs)[..., 0] * steps.is_valid


def advantages(rewards, values):
    """Return generalised advantage estimates, undiscounted: the horizon is part of the problem."""
    td_errors = rewards + jnp.diff(values, axis=0, append=0.0)

    def step_back(later, td_error):
        advantage = td_error + LAMBDA * later
        return advantage, advantage

    return jax.lax.scan(step_back, jnp.zeros(EPISODES), td_errors, reverse=True)[1]


def loss(weights, scales, steps, old_log_probability, advantage, target):
    """Return PPO's loss: the critic's squared error minus the clipped surrogate objective."""
    log_probability, value = log_prob_and_value(weights, scales, steps)
    ratio = jnp.exp(log_probability - old_log_probability)
    advantage = jax.nn.standardize(advantage, axis=0, where=steps.is_valid, epsilon=1e-12)
    surrogate = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage)
    return jnp.mean(0.5 * (value - target) ** 2 - surrogate, where=steps.is_valid)


def update(task, learner, key):
    """Collect episodes and train on them. Return the new learner and the episodes' mean cost."""
    play_key, order_key = jax.random.split(key)
    scales = learner.scales
    steps = play_many(task, learner.weights, scales, play_key)
    log_probability, value = log_prob_and_value(learner.weights, scales, steps)
    advantage = advantages(steps.reward / scales[2], value)
    samples = steps, log_probability, advantage, advantage + value

    def descend(learner, episodes):
        minibatch = jax.tree.map(lambda a: a[:, episodes].reshape(-1, *a.shape[2:]), samples)
        gradients = jax.grad(loss)(learner.weights, scales, *minibatch)
        changes, optimiser = OPTIMISER.update(gradients, learner.optimiser)
        return Learner(optax.apply_updates(learner.weights, changes), optimiser, scales), None

    # A minibatch consists of whole episodes. Shuffling single steps would use up a quarter of the
    # training time.
    orders = jax.vmap(lambda key: jax.random.permutation(key, EPISODES))
    batches = orders(jax.random.split(order_key, EPOCHS)).reshape(EPOCHS * MINIBATCHES, -1)
    return jax.lax.scan(descend, learner, batches)[0], -steps.reward.sum(0).mean()


@jax.jit(static_argnames="updates")
def train(task, key, updates=UPDATES):
    """Train from scratch, and return the learner and the mean cost in each update."""
    keys = jax.random.split(key, 4)
    obs_size = task.shape[0] * task.shape[1] + 1
    weights = {
        "actor": new_layers(keys[0], obs_size, task.action_size, 0.01),
        "critic": new_layers(keys[1], obs_size, 1, 1.0),
        "log_std": jnp.full(task.action_size, -1.5),
    }
    # One batch of episodes under the untrained policy sets the scales of observations and rewards.
    first = play_many(task, weights, (0.0, 1.0), keys[2])
    returns = jnp.sqrt(jnp.mean(first.reward.sum(0) ** 2))
    scales = first.obs.mean((0, 1)), first.obs.std((0, 1)) + 1e-3, returns / 10
    learner = Learner(weights, OPTIMISER.init(weights), scales)
    return jax.lax.scan(
        lambda learner, key: update(task, learner, key), learner, jax.random.split(keys[3], updates)
    )


def policy_of(learner):
    """Return the learner's deterministic policy, a function from observations to actions."""
    return jax.jit(lambda obs: network(learner.weights["actor"], learner.scales, obs))


if __name__ == "__main__":
    task = apic_gym.load_task("default")
    learner, costs = train(task, jax.random.key(0))
    result = apic_baselines.evaluate(policy_of(learner), task, episodes=100)
    print(f"cost in training from {costs[0]:.3f} to {costs[-1]:.3f}")
    print(f"cost {result.mean:.3f}, over the optimum {result.regret}")
