"""Training an unmodified Stable-Baselines3 algorithm, which sees a task only through its env."""

import dataclasses
import io
import math
import pickle
from typing import Any

from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from apic_baselines._agents.agent import Curve
from apic_baselines._agents.aided_sb3 import isolated_training
from apic_baselines._agents.training import Training
from apic_baselines._evaluation.sb3_models import SB3Agent
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym.sb3 import ActiveParticlesVecEnv

_ENVS = 64
_CURVE_POINTS = 8

# The arguments that the stock SAC and TD3 share.
OFF_POLICY: dict[str, Any] = {
    "gamma": 0.999,
    "learning_rate": 1e-3,
    "learning_starts": 8192,
    "n_steps": 5,  # With one-step returns, the terminal cost never reaches the early steps.
    "tau": 0.05,
    "policy_kwargs": {"net_arch": [64, 64]},
}


@dataclasses.dataclass(frozen=True)
class StockAgent(SB3Agent):
    """A trained Stable-Baselines3 model, with a learning curve that did not affect training."""

    curve: Curve = dataclasses.field(default_factory=list)

    def files(self) -> dict[str, bytes]:
        """Return the contents of the files that `load_agent` needs, keyed by file name suffix."""
        model = io.BytesIO()
        self.model.save(model)
        return {".zip": model.getvalue(), "_vecnormalize.pkl": pickle.dumps(self.statistics)}


def train_stock(training: Training, algorithm: Any, **options: Any) -> StockAgent:
    """Train the Stable-Baselines3 class `algorithm` with these arguments, under `VecNormalize`.

    The `learning_rate` falls linearly to zero. `options` must include it, `gamma` and
    `policy_kwargs`.
    """
    seed, steps = training.seed, training.steps
    raw_envs = ActiveParticlesVecEnv(_ENVS, training.task)
    # The default reward clipping would cut off the last reward, which holds the terminal cost.
    envs = VecNormalize(raw_envs, gamma=options["gamma"], clip_reward=math.inf)
    options["learning_rate"] = LinearSchedule(options["learning_rate"], 0.0, 1.0)
    policy = options["policy_kwargs"]
    adam = {"fused": True} | policy.get("optimizer_kwargs", {})  # The same update, but faster.
    options["policy_kwargs"] = policy | {"optimizer_kwargs": adam}
    interval = _ENVS * math.ceil(steps / _ENVS / _CURVE_POINTS)

    def record_curve_point(*_: Any) -> bool:
        if not model.num_timesteps % interval and model.num_timesteps < steps:
            training.recorder.add(model.num_timesteps, agent)
        return True

    with isolated_training():
        model = algorithm("MlpPolicy", envs, seed=seed, device="cpu", **options)
        agent = StockAgent(model, envs, curve=training.curve)
        envs.seed(training_seeds(seed, _ENVS).start)  # Replace the seed that the model set.
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        model.learn(steps, record_curve_point, log_interval=None)
    training.recorder.add(model.num_timesteps, agent)
    return agent
