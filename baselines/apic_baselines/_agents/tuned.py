"""Training another library's learner with the same advantages as the compiled learners have.

The algorithm is unmodified and sees only an env. That env holds each action for several steps, and
its action space is narrowed to a few of the units that `calibrated_env` finds from rewards.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.aided_sb3 import isolated_training
from apic_baselines._agents.compiled.env import calibrated_env
from apic_baselines._agents.compiled.settings import count, with_overrides
from apic_baselines._agents.plain_network import Layer, PlainNetwork
from apic_baselines._agents.training import Training
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym._interface import TaskInfo
from apic_gym.sb3 import ActiveParticlesVecEnv

ENVS = 32
NETWORK = [64, 64]  # The same size as the compiled learners' networks.


class SharedSettings(eqx.Module):
    """The hyperparameters that all tuned learners have. Each learner declares its own defaults.

    Attributes:
        action_range: the largest action in training, in the calibrated unit of action. It is
            lowered if it would exceed the task's own limit.
        noise: the standard deviation of the exploration, in the same unit. PPO starts from it, TD3
            keeps it, and SAC and CrossQ take its entropy as their target.
        learning_rate: Adam's rate at the start. It falls linearly to 0.
        decisions: the number of actions in an episode. Each is held for an equal number of steps.
    """

    action_range: float
    noise: float
    learning_rate: float
    decisions: int = count(25, most=10_000)

    @property
    def relative_noise(self) -> float:
        """The exploration's standard deviation, as a fraction of the narrowed action space."""
        return self.noise / self.action_range

    def target_entropy(self, action_size: int) -> float:
        """Return the entropy of Gaussian actions with the standard deviation `relative_noise`."""
        return action_size * math.log(self.relative_noise * math.sqrt(math.tau * math.e))


class OffPolicySettings(SharedSettings):
    """The further hyperparameters of the off-policy learners.

    Attributes:
        return_steps: the number of decisions whose rewards a target adds up before it bootstraps.
        buffer_size: the number of decisions that the replay buffer keeps.
    """

    return_steps: int = count(3, most=100)
    buffer_size: int = count(16_000, most=10**7)

    def options(self, repeat: int) -> dict[str, Any]:
        """Return the constructor's arguments that the off-policy learners share.

        Like the stock learners, they make one update for every 64 steps of the simulator.
        """
        return {
            "buffer_size": self.buffer_size,
            "n_steps": self.return_steps,
            "learning_starts": 8192 // repeat,
            "train_freq": 4,
            "gradient_steps": math.ceil(4 * ENVS * repeat / 64),
            "batch_size": 128,
        }


def train_tuned(
    training: Training,
    settings_class: type[SharedSettings],
    build_model: Callable[..., Any],
    actor_layers: Callable[[Any], Iterable[Layer]],
) -> Agent:
    """Train a model with Stable-Baselines3's interface, and return its actor as an `Agent`.

    Args:
        build_model: takes the settings and the `ScaledEnv`, and as keywords the constructor's
            arguments that all learners share. It returns the untrained model.
        actor_layers: returns the layers of a model's deterministic policy.
    """
    task, seed = training.task, training.learner_seed
    settings = with_overrides(settings_class, training.algorithm, training.hyperparameters)
    scaled, trials = calibrated_env(task, settings.decisions, seed)
    largest_action = min(settings.action_range * scaled.action_unit, 1.0)
    if not TaskInfo(task).is_scaled_force:  # Only `max_control` can narrow the action space.
        largest_action = 1.0
    if largest_action == 1:
        settings = dataclasses.replace(settings, action_range=1 / scaled.action_unit)
    raw_envs = ActiveParticlesVecEnv(
        ENVS, task, action_repeat=scaled.repeat, max_control=largest_action * task.max_control
    )
    # The default reward clipping would cut off the last reward, which holds the terminal cost.
    envs = VecNormalize(raw_envs, gamma=1.0, clip_reward=math.inf)
    calibration_steps = int(trials.steps)

    def steps_done() -> int:
        return calibration_steps + model.num_timesteps * scaled.repeat

    def current_agent() -> Agent:
        layers = [
            *_normalisation_layers(envs),
            *actor_layers(model),
            *([] if scaled.is_discrete else [Layer("clip", (-1.0, 1.0))]),
            Layer("affine", (largest_action, 0.0)),
        ]
        network = PlainNetwork.from_layers(layers, task)
        return Agent(training.algorithm, network, None, None, training.curve, task.max_control)

    def after_step(*_: Any) -> bool:
        if steps_done() < training.steps:
            training.report(steps_done(), current_agent)
        return True

    with isolated_training():
        model = build_model(
            settings,
            scaled,
            policy="MlpPolicy",
            env=envs,
            gamma=1.0,
            learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
            seed=seed,
            device="cpu",
        )
        envs.seed(training_seeds(seed, ENVS).start)  # Replace the seed that the model set.
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        training.report(0, current_agent)
        decisions = max(math.ceil((training.steps - calibration_steps) / scaled.repeat), 1)
        model.learn(decisions, after_step, log_interval=None)
    training.report(steps_done(), current_agent)
    return current_agent()


def torch_layers(*modules: torch.nn.Module) -> Iterable[Layer]:
    """Yield the layers of a sequence of PyTorch modules."""
    for module in modules:
        if isinstance(module, torch.nn.Sequential):
            yield from torch_layers(*module)
        elif isinstance(module, torch.nn.Linear):
            yield Layer("dense", (module.weight.detach().numpy().T, module.bias.detach().numpy()))
        else:
            yield Layer({torch.nn.ReLU: "relu", torch.nn.Tanh: "tanh"}[type(module)])


def _normalisation_layers(envs: VecNormalize) -> list[Layer]:
    statistics: Any = envs.obs_rms
    return [
        Layer("affine", (1.0, -statistics.mean)),
        Layer("affine", (1 / np.sqrt(statistics.var + envs.epsilon), 0.0)),
        Layer("clip", (-envs.clip_obs, envs.clip_obs)),
    ]
