"""The training loop and the settings that the aided PPO, SAC and TD3 share.

"Aided" means that they train with features, units and reward shaping derived from the task.
"""

import contextlib
import math
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

from apic_baselines._agents import sb3_policies
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.scales import measure_scales
from apic_baselines._agents.training import Training
from apic_baselines._agents.training_env import TrainingEnv
from apic_baselines._evaluation.seeds import training_seeds

_LARGEST_BUFFER = 2**25  # The most observation entries to store. The buffer keeps two of each.


class AidedSettings(NamedTuple):
    """The hyperparameters common to PPO, SAC and TD3 when they train on a `TrainingEnv`.

    Attributes:
        n_envs: how many episodes run at once.
        decisions: how many actions an episode takes, each held for several steps.
        reach: the bound on the actions, in units of the task's typical control, or None.
        learning_rate: the initial learning rate, which falls linearly to zero.
        reward_scale: the factor that multiplies the normalised rewards.
    """

    n_envs: int
    decisions: int
    reach: float | None
    learning_rate: float
    reward_scale: float = 0.2


def train_aided(
    training: Training, settings: AidedSettings, build_model: Callable[..., Any]
) -> Agent:
    """Train a Stable-Baselines3 model with features and reward shaping derived from the task.

    The budget is rounded up to whole rounds, where a round is one episode in every env.
    `build_model(env, total, **options)` builds the model. `total` is the number of decisions
    (actions chosen) in the whole training, and the options are those of `common_options`.
    """
    task, seed, scales = training.task, training.learner_seed, measure_scales(training.task)
    episodes = max(math.ceil(training.steps / task.n_steps), 2)
    # With a small budget, use fewer envs, so that there are still about eight rounds.
    n_envs = max(min(settings.n_envs, episodes // 8), 2)
    decisions = min(settings.decisions, task.n_steps)
    rounds = math.ceil(episodes / n_envs)
    env = TrainingEnv(task, scales, n_envs, decisions, settings.reach, settings.reward_scale)
    total = rounds * n_envs * decisions

    def current_agent() -> Agent:
        network = sb3_policies.export(model.policy)
        return Agent(
            training.algorithm, network, scales, settings.reach, training.curve, task.max_control
        )

    def after_step(*_: Any) -> bool:
        rounds_done, remainder = divmod(model.num_timesteps, n_envs * decisions)
        if not remainder and rounds_done < rounds:
            training.report(rounds_done * n_envs * task.n_steps, current_agent)
        return True

    with isolated_training():
        model = build_model(env, total, **common_options(settings, seed))
        env.seed(training_seeds(seed, n_envs).start)  # Replace the seed that the model set.
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        training.report(0, current_agent)
        model.learn(total, after_step, log_interval=None)
        training.report(rounds * n_envs * task.n_steps, current_agent)
    return current_agent()


def common_options(settings: AidedSettings, seed: int) -> dict[str, Any]:
    """Return the constructor arguments that PPO, SAC and TD3 share on a `TrainingEnv`.

    `net_arch` is empty because the policies in `sb3_policies` bring their own hidden layers.
    """
    return {
        "gamma": 1.0,
        "learning_rate": LinearSchedule(settings.learning_rate, 0.0, 1.0),
        # The settings were tuned with torch's epsilon. For PPO, Stable-Baselines3's own is 1e-5.
        "policy_kwargs": {"net_arch": [], "optimizer_kwargs": {"fused": True, "eps": 1e-8}},
        "seed": seed,
        "device": "cpu",
    }


def off_policy_options(env: TrainingEnv, total: int) -> dict[str, Any]:
    """Return the further arguments that SAC and TD3 share, for a training of `total` decisions."""
    capacity = _LARGEST_BUFFER // math.prod(env.observation_space.shape or ())
    buffer_size = max(min(total, capacity), env.num_envs * env.decisions)
    return {"buffer_size": buffer_size, "learning_starts": 0, "batch_size": 128, "tau": 0.05}


@contextlib.contextmanager
def isolated_training() -> Iterator[None]:
    """Run the block on one torch thread, and restore the global random generators afterwards.

    A single thread makes the results independent of the number of cores.
    """
    threads = torch.get_num_threads()
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng([]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)
