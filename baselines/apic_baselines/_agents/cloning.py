"""Behaviour cloning: fit the network to the actions of the `apic` expert, by least squares."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from apic_baselines._agents.network import Network, act, new_network
from apic_baselines._agents.scales import Scales
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym import Task
from apic_gym._interface.xla import kernel

STEPS = 4800
_RECORDED = 16  # Episodes at a time.
_STAGES = 8
_UPDATES = 500  # In each stage.
_BATCH = 128
_WIDTH = 64
_LEARNING_RATE = 5e-3
_ADAM = optax.scale_by_adam()


def clone(
    task: Task, scales: Scales, seed: int, steps: int, report: Callable[[int, Network], None]
) -> None:
    """In stages: fit to ever more of the expert's episodes, and report after each stage."""
    rng = np.random.default_rng(seed)
    network = new_network(scales, _WIDTH, rng)
    report(0, network)
    episodes = math.ceil(steps / task.n_steps)
    lessons = _demonstrations(task, seed, min(episodes, _RECORDED))
    seen: list[tuple[np.ndarray, np.ndarray]] = []
    for stage in np.array_split(range(episodes), min(_STAGES, episodes)):
        seen += itertools.islice(lessons, len(stage))
        obs, actions = (np.concatenate(part, dtype=np.float32) for part in zip(*seen, strict=True))
        state = _ADAM.init(network)
        for i in range(_UPDATES):
            rows = rng.integers(len(obs), size=_BATCH)
            rate = np.float32(_LEARNING_RATE * min((i + 1) / 50, 1 - i / _UPDATES))
            network, state = _update(scales, network, state, obs[rows], actions[rows], rate)
        report(len(seen) * task.n_steps, jax.device_get(network))


def _demonstrations(task: Task, seed: int, batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The observations and actions of one episode of the expert after another."""
    expert = make_policy("apic", task)
    for batch_seed in itertools.count(seed):
        for played in play(expert, task, training_seeds(batch_seed, batch)):
            for obs, actions, length in zip(
                played.observations, played.actions, played.lengths, strict=True
            ):
                yield obs[:length], actions[:length]


@kernel()
def _update(
    scales: Scales, network: Network, state: Any, obs: Array, actions: Array, rate: Array
) -> tuple[Network, Any]:
    def error(network: Network) -> Array:
        return jnp.mean(((act(network, scales, obs) - actions) / scales.action) ** 2)

    change, state = _ADAM.update(jax.grad(error)(network), state)
    return jax.tree.map(lambda w, c: w - rate * c, network, change), state
