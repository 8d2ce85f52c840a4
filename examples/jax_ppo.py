"""PPO wholly inside `jit`, on the pure `reset` and `step`. It sees only what an env would show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

import apic_baselines
import apic_gym

EPISODES, UPDATES = 64, 128  # Episodes in each update.
EPOCHS, MINIBATCHES = 10, 4
WIDTH, LAMBDA, CLIP = 64, 0.95, 0.2
OPTIMISER = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(1e-3, eps=1e-5))


class Steps(NamedTuple):
    obs: jax.Array
    action: jax.Array
    reward: jax.Array
    is_real: jax.Array  # False once the episode has stopped.


class Learner(NamedTuple):
    weights: dict
    optimiser: optax.OptState
    scales: tuple  # The observations' mean and spread, and the returns' spread.


def new_layers(key, inputs, outputs, last_gain):
    shapes = (inputs, WIDTH), (WIDTH, WIDTH), (WIDTH, outputs)
    layers = zip(jax.random.split(key, 3), shapes, (2**0.5, 2**0.5, last_gain), strict=True)
    return [(jax.nn.initializers.orthogonal(g)(k, s), jnp.zeros(s[1])) for k, s, g in layers]


def network(layers, scales, obs):
    x = (obs - scales[0]) / scales[1]
    for matrix, bias in layers[:-1]:
        x = jnp.tanh(x @ matrix + bias)
    return x @ layers[-1][0] + layers[-1][1]


def play(task, weights, scales, key):
    """One episode under the noisy policy."""

    def act(now, noise):
        state, obs, is_over = now
        action = network(weights["actor"], scales, obs) + jnp.exp(weights["log_std"]) * noise
        state, next_obs, reward, ends = apic_gym.step(task, state, action)
        return (state, next_obs, ends), Steps(obs, action, reward, ~is_over)

    env_key, noise_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (task.n_steps, task.action_size))
    return jax.lax.scan(act, (*apic_gym.reset(task, env_key), False), noise)[1]


def play_many(task, weights, scales, key):
    """Steps, indexed [step, episode]."""
    keys = jax.random.split(key, EPISODES)
    return jax.vmap(lambda key: play(task, weights, scales, key), out_axes=1)(keys)


def judge(weights, scales, steps):
    """Each action's log probability, and each state's value."""
    mean = network(weights["actor"], scales, steps.obs)
    log_probability = norm.logpdf(steps.action, mean, jnp.exp(weights["log_std"])).sum(-1)
    return log_probability, network(weights["critic"], scales, steps.obs)[..., 0] * steps.is_real


def advantages(rewards, values):
    """Generalised advantage estimates, with no discount: the horizon is part of the problem."""
    surprises = rewards + jnp.diff(values, axis=0, append=0.0)

    def step_back(later, surprise):
        now = surprise + LAMBDA * later
        return now, now

    return jax.lax.scan(step_back, jnp.zeros(EPISODES), surprises, reverse=True)[1]


def loss(weights, scales, steps, old_log_probability, advantage, target):
    log_probability, value = judge(weights, scales, steps)
    ratio = jnp.exp(log_probability - old_log_probability)
    advantage = jax.nn.standardize(advantage, axis=0, where=steps.is_real, epsilon=1e-12)
    gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage)
    return jnp.mean(0.5 * (value - target) ** 2 - gain, where=steps.is_real)


def update(task, learner, key):
    """Play, and then learn from those steps."""
    (play_key, order_key), scales = jax.random.split(key), learner.scales
    steps = play_many(task, learner.weights, scales, play_key)
    log_probability, value = judge(learner.weights, scales, steps)
    advantage = advantages(steps.reward / scales[2], value)
    lessons = steps, log_probability, advantage, advantage + value

    def descend(learner, episodes):
        some = jax.tree.map(lambda each: each[:, episodes].reshape(-1, *each.shape[2:]), lessons)
        slopes = jax.grad(loss)(learner.weights, scales, *some)
        changes, optimiser = OPTIMISER.update(slopes, learner.optimiser)
        return Learner(optax.apply_updates(learner.weights, changes), optimiser, scales), None

    # A minibatch is whole episodes. To shuffle single steps would take a quarter of the time.
    orders = jax.vmap(lambda key: jax.random.permutation(key, EPISODES))
    batches = orders(jax.random.split(order_key, EPOCHS)).reshape(EPOCHS * MINIBATCHES, -1)
    return jax.lax.scan(descend, learner, batches)[0], -steps.reward.sum(0).mean()


@jax.jit(static_argnames="updates")
def train(task, key, updates=UPDATES):
    """The learner, and the mean cost in each update."""
    keys, size = jax.random.split(key, 4), task.shape[0] * task.shape[1] + 1
    weights = {
        "actor": new_layers(keys[0], size, task.action_size, 0.01),
        "critic": new_layers(keys[1], size, 1, 1.0),
        "log_std": jnp.full(task.action_size, -1.5),
    }
    first = play_many(task, weights, (0.0, 1.0), keys[2])
    returns = jnp.sqrt(jnp.mean(first.reward.sum(0) ** 2))
    scales = first.obs.mean((0, 1)), first.obs.std((0, 1)) + 1e-3, returns / 10
    learner = Learner(weights, OPTIMISER.init(weights), scales)
    return jax.lax.scan(
        lambda now, key: update(task, now, key), learner, jax.random.split(keys[3], updates)
    )


def policy_of(learner):
    return jax.jit(lambda obs: network(learner.weights["actor"], learner.scales, obs))


if __name__ == "__main__":
    task = apic_gym.load_task("default")
    learner, costs = train(task, jax.random.key(0))
    result = apic_baselines.evaluate(policy_of(learner), task, episodes=100)
    print(f"cost in training from {costs[0]:.3f} to {costs[-1]:.3f}")
    print(f"cost {result.mean:.3f}, over the optimum {result.regret}")
