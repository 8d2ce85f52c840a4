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

_LARGEST_BUFFER = 2**25  # In numbers, of which the replay buffer keeps two copies.


def reinforce(
    algorithm: str,
    task: Task,
    scales: Scales,
    seed: int,
    steps: int,
    report: Callable[[int, Network], None],
) -> None:
    """Train for `steps` steps, rounded up to whole rounds of episodes, reporting after each."""
    settings = SETTINGS[algorithm]
    episodes = max(math.ceil(steps / task.n_steps), 2)
    n_envs = max(min(settings.n_envs, episodes // 8), 2)
    decisions, rounds = min(settings.decisions, task.n_steps), math.ceil(episodes / n_envs)
    env = TrainingEnv(task, scales, n_envs, decisions, settings.reach, settings.reward_scale)
    total = rounds * n_envs * decisions

    def after_step(*_: Any) -> bool:
        done, rest = divmod(model.num_timesteps, n_envs * decisions)
        if not rest and done < rounds:
            report(done * n_envs * task.n_steps, sb3_policies.export(model.policy))
        return True

    with isolated():
        model = _model(algorithm, settings, env, decisions, total, seed)
        env.seed(training_seeds(seed, n_envs).start)  # The model has given it its own seed.
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        report(0, sb3_policies.export(model.policy))
        model.learn(total, after_step, log_interval=None)
        report(rounds * n_envs * task.n_steps, sb3_policies.export(model.policy))


def _model(
    algorithm: str, settings: Settings, env: TrainingEnv, decisions: int, total: int, seed: int
) -> Any:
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
    rollout = env.num_envs * decisions
    if algorithm == "ppo":
        policy["log_std_init"] = math.log(settings.exploration)
        sizes = range(2, min(options["batch_size"], rollout) + 1)
        options["batch_size"] = max((n for n in sizes if not rollout % n), default=rollout)
        return sb3.PPO(sb3_policies.SharedPPOPolicy, n_steps=decisions, **options)

    room = _LARGEST_BUFFER // math.prod(env.observation_space.shape or ())
    options |= {"buffer_size": max(min(total, room), rollout), "learning_starts": 0}
    if algorithm == "sac":
        # Against a cost of reward_scale·u²/2, this temperature gives the wanted spread.
        temperature = settings.reward_scale * settings.exploration**2
        return sb3.SAC(sb3_policies.SharedSACPolicy, ent_coef=temperature, **options)
    spread = np.full(env.action_space.shape or (), settings.exploration / (settings.reach or 1))
    noise = NormalActionNoise(0 * spread, spread)
    return sb3.TD3(sb3_policies.SharedTD3Policy, action_noise=noise, **options)


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Train on one thread, for the same numbers on any count of cores, and restore global state."""
    threads, python_state, numpy_state = (
        torch.get_num_threads(),
        random.getstate(),
        np.random.get_state(),
    )
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng([]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)
