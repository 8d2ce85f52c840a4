"""Behaviour cloning: fit the network to the actions of the `apic` expert, by least squares."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from apic_baselines._agents.network import Network, act, new_network
from apic_baselines._agents.scales import Scales
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import rollout
from apic_gym import Task
from apic_gym._compile import kernel

STEPS = 4800
_STAGES = 8
_UPDATES = 500  # In each stage.
_BATCH = 128
_WIDTH = 64
_LEARNING_RATE = 5e-3
_ADAM = optax.scale_by_adam()


def clone(
    task: Task, scales: Scales, seed: int, steps: int, report: Callable[[int, Network], None]
) -> None:
    """In stages: record more of the expert's episodes, fit to all of them so far, and report."""
    rng = np.random.default_rng(seed)
    network = new_network(task.shape, _WIDTH, rng)
    report(0, network)
    expert, n = make_policy("apic", task), task.n_steps
    stages = min(_STAGES, math.ceil(steps / n))
    episodes = math.ceil(steps / n / stages)
    size = task.shape[0] * task.shape[1]
    obs, actions = np.empty((0, size + 1), np.float32), np.empty((0, size), np.float32)
    while len(obs) < steps:
        played = rollout(expert, task, episodes, seed + len(obs) // n)
        clock = np.tile(np.arange(n) / n, episodes)
        seen = np.column_stack([played.positions[:, :-1].reshape(-1, size), clock])
        obs = np.vstack([obs, seen], dtype=np.float32)
        done = played.controls.reshape(-1, size) / task.max_control
        actions = np.vstack([actions, done], dtype=np.float32)
        state = _ADAM.init(network)
        for i in range(_UPDATES):
            rows = rng.integers(len(obs), size=_BATCH)
            rate = np.float32(_LEARNING_RATE * min((i + 1) / 50, 1 - i / _UPDATES))
            network, state = _update(scales, network, state, obs[rows], actions[rows], rate)
        report(len(obs), jax.device_get(network))


@kernel()
def _update(
    scales: Scales, network: Network, state: Any, obs: Array, actions: Array, rate: Array
) -> tuple[Network, Any]:
    def error(network: Network) -> Array:
        return jnp.mean(((act(network, scales, obs) - actions) / scales.action) ** 2)

    change, state = _ADAM.update(jax.grad(error)(network), state)
    return jax.tree.map(lambda w, c: w - rate * c, network, change), state
