"""Learn a feedback law by gradient descent through the simulator."""

import jax
import jax.numpy as jnp
import optax

import apic_gym

task = apic_gym.load_task("default")


def episode_cost(gains, key):
    """Return one episode's cost when the action is −gain·x, with a separate gain for each step."""

    def advance(state, gain):
        action = -gain * state.positions.ravel()
        state, _, reward, _ = apic_gym.step(task, state, action)
        return state, reward

    start, _ = apic_gym.reset(task, key)
    _, rewards = jax.lax.scan(advance, start, gains)
    return -rewards.sum()


def mean_cost(gains, key):
    return jax.vmap(episode_cost, (None, 0))(gains, jax.random.split(key, 8)).mean()


gains = jnp.zeros(task.n_steps)
optimiser = optax.adam(0.1)
optimiser_state = optimiser.init(gains)


@jax.jit
def train_step(gains, optimiser_state, key):
    cost, gradient = jax.value_and_grad(mean_cost)(gains, key)
    updates, optimiser_state = optimiser.update(gradient, optimiser_state)
    return gains + updates, optimiser_state, cost


for iteration in range(201):
    gains, optimiser_state, cost = train_step(gains, optimiser_state, jax.random.key(iteration))
    if iteration % 50 == 0:
        print(f"iteration {iteration:3}: cost {cost:.3f}")
