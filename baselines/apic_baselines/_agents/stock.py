"""Unmodified Stable-Baselines3 PPO, SAC and TD3, which access a task only through its env."""

import dataclasses
import io
import math
import pickle
from typing import Any

import numpy as np
import stable_baselines3 as sb3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from apic_baselines._agents.agent import Curve
from apic_baselines._agents.reinforcement import isolated_training
from apic_baselines._agents.settings import STOCK, STOCK_ENVS
from apic_baselines._agents.training import mean_cost
from apic_baselines._evaluation.sb3_models import SB3Agent
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym import Task
from apic_gym.sb3 import ActiveParticlesVecEnv

_CURVE_POINTS = 8


@dataclasses.dataclass(frozen=True)
class StockAgent(SB3Agent):
    """A trained Stable-Baselines3 model, with a learning curve that did not affect training."""

    curve: Curve = dataclasses.field(default_factory=list)

    def files(self) -> dict[str, bytes]:
        """Return the contents of the files that `load_agent` needs, keyed by file name suffix."""
        model = io.BytesIO()
        self.model.save(model)
        return {".zip": model.getvalue(), "_vecnormalize.pkl": pickle.dumps(self.statistics)}


def train_stock(name: str, task: Task, seed: int, steps: int) -> StockAgent:
    """Train the stock learner `name`, a key of `STOCK`, for at least `steps` steps."""
    options = dict(STOCK[name])
    raw_envs = ActiveParticlesVecEnv(STOCK_ENVS, task)
    # The default reward clipping would cut off the last reward, which holds the terminal cost.
    envs = VecNormalize(raw_envs, gamma=options["gamma"], clip_reward=math.inf)
    options["learning_rate"] = LinearSchedule(options["learning_rate"], 0.0, 1.0)
    adam: dict[str, Any] = {"fused": True}  # The same update, computed faster.
    if name == "stock-ppo":
        adam["eps"] = 1e-5  # PPO's default, which it drops when it is given `optimizer_kwargs`.
    options["policy_kwargs"] = options["policy_kwargs"] | {"optimizer_kwargs": adam}
    if noise_std := options.pop("exploration", None):
        ones = np.ones(task.action_size)
        options["action_noise"] = NormalActionNoise(0 * ones, noise_std * ones)
    interval = STOCK_ENVS * math.ceil(steps / STOCK_ENVS / _CURVE_POINTS)

    def record_curve_point(*_: Any) -> bool:
        if not model.num_timesteps % interval and model.num_timesteps < steps:
            agent.curve.append((model.num_timesteps, mean_cost(agent, task, seed)))
        return True

    with isolated_training():
        algorithm = getattr(sb3, name.removeprefix("stock-").upper())
        model = algorithm("MlpPolicy", envs, seed=seed, device="cpu", **options)
        agent = StockAgent(model, envs)
        envs.seed(training_seeds(seed, STOCK_ENVS).start)  # Replace the seed that the model set.
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        model.learn(steps, record_curve_point, log_interval=None)
    agent.curve.append((model.num_timesteps, mean_cost(agent, task, seed)))
    return agent
