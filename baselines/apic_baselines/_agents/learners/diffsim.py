"""Training a policy by backpropagating the mean cost through the differentiable simulator.

That gradient misses how the policy changes the time at which an episode stops. So on a task with a
stopping region, the likelihood-ratio (REINFORCE) gradient is used instead.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.particle_network import ParticleNetwork, act, new_network
from apic_baselines._agents.scales import Scales, measure_scales
from apic_baselines._agents.training import Training
from apic_baselines._optimum.guides.base import step_path_cost
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Step,
    TaskInfo,
    Values,
    draw_starts,
    episode_key,
    kernel,
    observations,
    on_device,
    simulate,
)

_PATHS = 16
_WIDTH = 48
_LEARNING_RATE = 1e-2
_ADAM = optax.scale_by_adam(b2=0.99)


def learn(training: Training) -> Agent:
    """Train a network on the gradient of the simulated cost, with one Adam update for each batch.

    Raises `Unsuited` if episodes end in a stopping region and there is no noise, because the
    likelihood-ratio gradient that such a task needs exists only with noise.
    """
    task, seed, scales = training.task, training.learner_seed, measure_scales(training.task)
    updates = math.ceil(training.steps / (_PATHS * task.n_steps))
    if task.stop is not None and not task.diffusion:
        raise Unsuited(
            "without `diffusion`, the gradient ignores where an episode stops: use another learner"
        )
    network = new_network(scales, _WIDTH, np.random.default_rng(seed))

    def current_agent() -> Agent:
        weights = jax.device_get(network)
        return Agent(training.algorithm, weights, scales, None, training.curve, task.max_control)

    training.report(0, current_agent)
    adam_state = _ADAM.init(network)
    device_inputs = on_device((task, scales))
    for i in range(updates):
        # The learning rate warms up over 10 updates, and then falls linearly to zero.
        rate = np.float32(_LEARNING_RATE * min((i + 1) / 10, 1 - i / updates))
        key_data = np.array([seed, i], np.uint32)
        network, adam_state = _update(*device_inputs, network, adam_state, key_data, rate)
        training.report((i + 1) * _PATHS * task.n_steps, current_agent)
    return current_agent()


def batch_loss(network: ParticleNetwork, task: Task, scales: Scales, key: PRNGKeyArray) -> Array:
    """Simulate a batch of episodes under the network, and return the loss to differentiate.

    The loss is the mean cost. If episodes end on reaching a stopping region, backpropagation would
    miss the change in their length, so the loss is then a likelihood-ratio (REINFORCE) surrogate.
    """
    start_key, noise_key = jax.random.split(key)
    start = draw_starts(task, start_key, _PATHS)
    noise = jax.random.normal(noise_key, (task.n_steps, *start.shape), jnp.float32)

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        """Return the network's control at step k, for the positions x."""
        actions = act(network, scales, observations.of_batch(x, k / task.n_steps))
        return TaskInfo(task).control_for(actions.T)

    if task.stop is None:
        return simulate(task, law, start, noise).cost.mean()
    return _likelihood_ratio_loss(task, law, start, noise)


def _likelihood_ratio_loss(
    task: Task, law: Callable[..., Batch], start: Batch, noise: Array
) -> Array:
    """Return a surrogate loss whose gradient is proportional to the likelihood-ratio gradient.

    That gradient is the covariance over paths of the cost with the gradient of the path's log
    likelihood. The latter is proportional to Σ ξ·∇u, summed over steps, where ξ is the `noise` and
    u the control that `law` returns. The cost includes a zero-mean Girsanov term in u·ξ, which
    reduces its variance near the optimum. Nothing is differentiated through the dynamics.
    """

    def control_dot_noise(step: Step) -> Values:
        return jnp.sum(law(step.k, jax.lax.stop_gradient(step.x), step.drift) * step.noise, (0, 1))

    def detached_law(k: Array, x: Batch, drift: Batch) -> Batch:
        return jax.lax.stop_gradient(law(k, x, drift))

    paths = simulate(
        task,
        detached_law,
        start,
        noise,
        step_cost=partial(step_path_cost, task),
        record=control_dot_noise,
    )
    return jnp.mean((paths.cost - paths.cost.mean()) * paths.records.sum(0))


@kernel()
def _update(
    task: Task,
    scales: Scales,
    network: ParticleNetwork,
    adam_state: Any,
    key_data: Array,
    rate: Array,
) -> tuple[ParticleNetwork, Any]:
    """Take one Adam step along the normalised gradient, on new paths seeded by `key_data`."""
    gradient = jax.grad(batch_loss)(network, task, scales, episode_key(key_data))
    # Use only the direction, because a rare path along a ridge has a huge or non-finite gradient.
    norm = optax.tree.norm(gradient)
    direction = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g / norm), g / norm, 0), gradient)
    change, adam_state = _ADAM.update(direction, adam_state)
    return jax.tree.map(lambda w, c: w - rate * c, network, change), adam_state
