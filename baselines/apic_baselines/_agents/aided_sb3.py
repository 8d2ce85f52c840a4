"""PPO, SAC and TD3, through Stable-Baselines3."""

import contextlib
import math
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule

from apic_baselines._agents import sb3_policies
from apic_baselines._agents.network import Network
from apic_baselines._agents.scales import Scales
from apic_baselines._agents.settings import SETTINGS, Settings
from apic_baselines._agents.training_env import TrainingEnv
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym import Task

_LARGEST_BUFFER = 2**25  # The most observation entries to store. The buffer keeps two of each.


def train_with_sb3(
    algorithm: str,
    task: Task,
    scales: Scales,
    seed: int,
    steps: int,
    report: Callable[[int, Network], None],
) -> None:
    """Train PPO, SAC or TD3 for `steps` simulator steps, rounded up to whole rounds.

    A round is one episode in each of the parallel envs. `report(steps_done, network)` is called at
    the start and after each round.
    """
    settings = SETTINGS[algorithm]
    episodes = max(math.ceil(steps / task.n_steps), 2)
    n_envs = max(min(settings.n_envs, episodes // 8), 2)
    decisions = min(settings.decisions, task.n_steps)
    rounds = math.ceil(episodes / n_envs)
    env = TrainingEnv(task, scales, n_envs, decisions, settings.reach, settings.reward_scale)
    total = rounds * n_envs * decisions

    def after_step(*_: Any) -> bool:
        rounds_done, remainder = divmod(model.num_timesteps, n_envs * decisions)
        if not remainder and rounds_done < rounds:
            report(rounds_done * n_envs * task.n_steps, sb3_policies.export(model.policy))
        return True

    with isolated_training():
        model = _build_model(algorithm, settings, env, decisions, total, seed)
        env.seed(training_seeds(seed, n_envs).start)  # Replace the seed that the model set.
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        report(0, sb3_policies.export(model.policy))
        model.learn(total, after_step, log_interval=None)
        report(rounds * n_envs * task.n_steps, sb3_policies.export(model.policy))


def _build_model(
    algorithm: str, settings: Settings, env: TrainingEnv, decisions: int, total: int, seed: int
) -> Any:
    """Build the Stable-Baselines3 model for `algorithm`, with a network that all particles share.

    `decisions` is the number of actions in one episode, and `total` the number in the whole
    training.
    """
    # The settings were tuned with torch's epsilon. For PPO, Stable-Baselines3's own is 1e-5.
    policy: dict[str, Any] = {"net_arch": [], "optimizer_kwargs": {"fused": True, "eps": 1e-8}}
    options: dict[str, Any] = {
        **settings.options,
        "env": env,
        "learning_rate": LinearSchedule(settings.learning_rate, 0.0, 1.0),
        "policy_kwargs": policy,
        "seed": seed,
        "device": "cpu",
    }
    rollout_size = env.num_envs * decisions
    if algorithm == "ppo":
        policy["log_std_init"] = math.log(settings.exploration)
        # Use the largest minibatch size that divides the rollout, up to the configured size.
        sizes = range(2, min(options["batch_size"], rollout_size) + 1)
        options["batch_size"] = max(
            (n for n in sizes if not rollout_size % n), default=rollout_size
        )
        return sb3.PPO(sb3_policies.SharedPPOPolicy, n_steps=decisions, **options)

    capacity = _LARGEST_BUFFER // math.prod(env.observation_space.shape or ())
    options |= {"buffer_size": max(min(total, capacity), rollout_size), "learning_starts": 0}
    if algorithm == "sac":
        # For a cost of reward_scale·u²/2, this entropy coefficient gives the actions a standard
        # deviation of `exploration`.
        temperature = settings.reward_scale * settings.exploration**2
        return sb3.SAC(sb3_policies.SharedSACPolicy, ent_coef=temperature, **options)
    noise_std = np.full(env.action_space.shape or (), settings.exploration / (settings.reach or 1))
    noise = NormalActionNoise(0 * noise_std, noise_std)
    return sb3.TD3(sb3_policies.SharedTD3Policy, action_noise=noise, **options)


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
