"""The loop that runs a compiled learner round by round, with logs and checkpoints."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.compiled.env import ScaledEnv, calibrated_env
from apic_baselines._agents.compiled.networks import (
    Statistics,
    input_layers,
    mlp_layers,
    with_experience,
)
from apic_baselines._agents.compiled.run_folder import RunFolder, Snapshot, stored_hyperparameters
from apic_baselines._agents.compiled.settings import Settings, with_overrides
from apic_baselines._agents.critic import Critic
from apic_baselines._agents.plain_network import Layer, PlainNetwork, copied_layers
from apic_baselines._agents.training import Training
from apic_gym._interface import episode_key, flatten, kernel, on_device

# An interruption loses at most this many seconds of training. Saving takes a few milliseconds.
_CHECKPOINT_SECONDS = 5.0


class Algorithm(NamedTuple):
    """A learner, as pure functions of its state.

    The state is a named tuple of arrays. Its `statistics` and `actor` define the policy.

    Attributes:
        initial_state: builds the state from the env, the settings, the first statistics of the
            observations, and a NumPy generator.
        train_round: takes the env, the settings, the state, the fraction of the budget that is
            spent, and a key. It collects episodes and learns from them, and returns the new state,
            the `Experience` and a dictionary of figures to log.
        critic_of: returns the critic to keep with the agent, from the env, the settings, the state
            and the layers that standardise observations.
    """

    initial_state: Callable[[ScaledEnv, Any, Statistics, np.random.Generator], Any]
    train_round: Callable[..., Any]
    critic_of: Callable[[ScaledEnv, Any, Any, tuple[Layer, ...]], Critic | None]


def settings_for(
    cls: type[Settings], training: Training, defaults: Mapping[str, Any] = {}
) -> Settings:
    """Return a learner's settings: the user's, or else a resumed run's, or else the defaults.

    A run that an earlier release began thus continues with that release's defaults.
    """
    values = {**defaults, **stored_hyperparameters(training), **training.hyperparameters}
    return with_overrides(cls, training.algorithm, values)


def run(algorithm: Algorithm, settings: Any, training: Training) -> Agent:
    """Train until the budget is spent, and continue from the run's checkpoint if it has one."""
    task, seed = training.task, training.learner_seed
    folder = RunFolder(training, settings)
    env, trials = calibrated_env(task, settings.decisions, seed)
    statistics = with_experience(None, env, trials)
    state = algorithm.initial_state(env, settings, statistics, np.random.default_rng(seed))
    state, rounds, steps = folder.resume(Snapshot(state, 0, int(trials.steps)))
    state, constants = on_device(state), (flatten(env), flatten(settings))

    def current_agent() -> Agent:
        inputs = copied_layers(input_layers(env, jax.device_get(state.statistics)))
        to_task_units = Layer("affine", (env.action_unit, 0.0))
        network = PlainNetwork.from_layers([*inputs, *mlp_layers(state.actor), to_task_units], task)
        critic = algorithm.critic_of(env, settings, state, inputs)
        curve, limit = training.curve, task.max_control
        return Agent(training.algorithm, network, curve=curve, max_control=limit, critic=critic)

    if not rounds:
        training.report(0, current_agent)
    last_saved = time.monotonic()
    with folder:
        while steps < training.steps or not rounds:
            rounds += 1
            key_words = np.array([seed, rounds], np.uint32)
            spent = np.float32(min(steps / training.steps, 1))
            state, taken, figures = _round(*constants, state, spent, key_words, algorithm)
            steps += int(taken)
            folder.log(steps, figures)
            training.report(steps, current_agent)
            if steps >= training.steps or time.monotonic() - last_saved > _CHECKPOINT_SECONDS:
                folder.save(Snapshot(state, rounds, steps), current_agent)
                last_saved = time.monotonic()
    return current_agent()


@kernel("algorithm")
def _round(
    env: ScaledEnv, settings: Any, state: Any, spent: Array, key_words: Array, algorithm: Algorithm
) -> tuple[Any, Array, dict[str, Array]]:
    """Run one round. Return the new state, the simulator's steps, and the figures to log."""
    state, seen, figures = algorithm.train_round(
        env, settings, state, spent, episode_key(key_words)
    )
    episode_cost = env.cost_unit * seen.costs.sum(0).mean()
    return state, seen.steps, figures | {"episode_cost": episode_cost}
