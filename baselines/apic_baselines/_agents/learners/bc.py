"""Behaviour cloning: fit the network to the actions of the `apic` expert, by least squares."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.particle_network import ParticleNetwork, act, new_network
from apic_baselines._agents.scales import Scales, measure_scales
from apic_baselines._agents.training import Training
from apic_baselines._controllers.registry import expert_name, make_policy
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym import Task
from apic_gym._interface import kernel

_EPISODES_PER_BATCH = 16  # The expert plays this many episodes in parallel.
_STAGES = 8
_UPDATES_PER_STAGE = 500
_MINIBATCH_SIZE = 128
_WIDTH = 64
_LEARNING_RATE = 5e-3
_ADAM = optax.scale_by_adam()


def learn(training: Training) -> Agent:
    """Train a network to imitate the expert, which is the near-optimal controller `apic`.

    The expert plays as many steps as the budget allows, rounded up to whole episodes. Training runs
    in stages, each of which adds new episodes and fits the network to all episodes so far.
    """
    task, seed, scales = training.task, training.learner_seed, measure_scales(training.task)
    rng = np.random.default_rng(seed)
    network = new_network(scales, _WIDTH, rng)

    def current_agent() -> Agent:
        weights = jax.device_get(network)
        return Agent(training.algorithm, weights, scales, None, training.curve, task.max_control)

    training.report(0, current_agent)
    episodes = math.ceil(training.steps / task.n_steps)
    demonstrations = _demonstrations(task, seed, min(episodes, _EPISODES_PER_BATCH))
    dataset: list[tuple[np.ndarray, np.ndarray]] = []
    for stage in np.array_split(range(episodes), min(_STAGES, episodes)):
        dataset += itertools.islice(demonstrations, len(stage))
        obs, actions = (
            np.concatenate(part, dtype=np.float32) for part in zip(*dataset, strict=True)
        )
        adam_state = _ADAM.init(network)
        for i in range(_UPDATES_PER_STAGE):
            rows = rng.integers(len(obs), size=_MINIBATCH_SIZE)
            # The learning rate warms up over 50 updates, and then falls linearly to zero.
            rate = np.float32(_LEARNING_RATE * min((i + 1) / 50, 1 - i / _UPDATES_PER_STAGE))
            network, adam_state = _update(
                scales, network, adam_state, obs[rows], actions[rows], rate
            )
        training.report(len(dataset) * task.n_steps, current_agent)
    return current_agent()


def _demonstrations(task: Task, seed: int, batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the observations and actions of one expert episode after another, without end."""
    expert = make_policy(expert_name(task), task)
    for batch_seed in itertools.count(seed):
        for played in play(expert, task, training_seeds(batch_seed, batch)):
            for obs, actions, length in zip(
                played.observations, played.actions, played.lengths, strict=True
            ):
                yield obs[:length], actions[:length]


@kernel()
def _update(
    scales: Scales,
    network: ParticleNetwork,
    adam_state: Any,
    obs: Array,
    actions: Array,
    rate: Array,
) -> tuple[ParticleNetwork, Any]:
    """Take one Adam step on the mean squared error between the network's actions and `actions`."""

    def loss(network: ParticleNetwork) -> Array:
        return jnp.mean(((act(network, scales, obs) - actions) / scales.action) ** 2)

    change, adam_state = _ADAM.update(jax.grad(loss)(network), adam_state)
    return jax.tree.map(lambda w, c: w - rate * c, network, change), adam_state
