"""The policy learned through the simulator: descend the exact gradient of the mean cost.

That gradient does not see where an episode stops. With a stop, the likelihood ratio stands in.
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

from apic_baselines._agents.network import Network, act, new_network
from apic_baselines._agents.scales import Scales
from apic_baselines._optimum.guides.base import path_action
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Step,
    Values,
    control_of,
    draw_starts,
    episode_key,
    observe,
    simulate,
    spread,
)
from apic_gym._interface.xla import kernel, on_device

EPISODES = 6400
_PATHS = 16
_WIDTH = 48
_LEARNING_RATE = 1e-2
_ADAM = optax.scale_by_adam(b2=0.99)


def descend(
    task: Task, scales: Scales, seed: int, steps: int, report: Callable[[int, Network], None]
) -> None:
    """Take a step of Adam for each batch of paths, reporting after each."""
    updates = math.ceil(steps / (_PATHS * task.n_steps))
    if task.stop is not None and not task.diffusion:
        raise Unsuited(
            "without noise, no gradient sees where an episode stops: use another learner"
        )
    network = new_network(scales, _WIDTH, np.random.default_rng(seed))
    report(0, network)
    state, fixed = _ADAM.init(network), on_device((task, scales))
    for i in range(updates):
        rate = np.float32(_LEARNING_RATE * min((i + 1) / 10, 1 - i / updates))
        words = np.array([seed, i], np.uint32)
        network, state = _update(*fixed, network, state, words, rate)
        report((i + 1) * _PATHS * task.n_steps, jax.device_get(network))


def mean_cost(network: Network, task: Task, scales: Scales, key: PRNGKeyArray) -> Array:
    """The mean cost of a batch of episodes, which JAX can differentiate."""
    start_key, noise_key = jax.random.split(key)
    start = draw_starts(task, start_key, _PATHS)
    noise = jax.random.normal(noise_key, (task.n_steps, *start.shape), jnp.float32)

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        actions = act(network, scales, observe(x, k / task.n_steps))
        return control_of(task, spread(task, actions.T))

    return (
        simulate(task, law, start, noise).cost.mean()
        if task.stop is None
        else _by_ratio(task, law, start, noise)
    )


def _by_ratio(task: Task, law: Callable[..., Batch], start: Batch, noise: Array) -> Array:
    """A number whose gradient is along that of the mean cost: cov(S, ∇log likelihood)."""

    def record(step: Step) -> Values:
        return jnp.sum(law(step.k, jax.lax.stop_gradient(step.x), step.drift) * step.noise, (0, 1))

    def fixed(k: Array, x: Batch, drift: Batch) -> Batch:
        return jax.lax.stop_gradient(law(k, x, drift))

    paths = simulate(task, fixed, start, noise, charge=partial(path_action, task), record=record)
    return jnp.mean((paths.cost - paths.cost.mean()) * paths.records.sum(0))


@kernel()
def _update(
    task: Task, scales: Scales, network: Network, state: Any, words: Array, rate: Array
) -> tuple[Network, Any]:
    gradient = jax.grad(mean_cost)(network, task, scales, episode_key(words))
    # Only the direction counts: a rare path along a ridge has a huge gradient, or none at all.
    size = optax.tree.norm(gradient)
    direction = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g / size), g / size, 0), gradient)
    change, state = _ADAM.update(direction, state)
    return jax.tree.map(lambda w, c: w - rate * c, network, change), state
