"""The learning algorithms and their hyperparameters.

`SETTINGS` is for the aided learners, which use features and reward shaping derived from the task,
and is in the normalised units of `scales.py`. `STOCK` is for the stock learners, which are
unmodified Stable-Baselines3 algorithms.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Settings:
    """The hyperparameters of one reinforcement-learning algorithm.

    Attributes:
        episodes: the default training budget.
        n_envs: how many episodes run at once.
        decisions, reach, reward_scale: see `TrainingEnv`.
        learning_rate: the initial learning rate, which falls linearly to zero.
        exploration: the standard deviation of the action noise, in units of a typical control.
        options: further arguments of the Stable-Baselines3 class.
    """

    episodes: int
    n_envs: int
    decisions: int
    reach: float | None
    reward_scale: float
    learning_rate: float
    exploration: float
    options: dict[str, Any]


_OFF_POLICY = {"gamma": 1.0, "batch_size": 128, "tau": 0.05}

SETTINGS = {
    "ppo": Settings(
        episodes=8192,
        n_envs=32,
        decisions=20,
        reach=None,
        reward_scale=0.2,
        learning_rate=3e-3,
        exploration=0.8,
        options={
            "gamma": 1.0,
            "gae_lambda": 0.5,
            "clip_range": 0.3,
            "n_epochs": 4,
            "batch_size": 160,
        },
    ),
    "sac": Settings(
        episodes=2048,
        n_envs=64,
        decisions=16,
        reach=4.0,
        reward_scale=0.2,
        learning_rate=8e-3,
        exploration=0.4,
        options=_OFF_POLICY | {"gradient_steps": 3},
    ),
    "td3": Settings(
        episodes=2048,
        n_envs=64,
        decisions=16,
        reach=4.0,
        reward_scale=0.2,
        learning_rate=5e-3,
        exploration=0.8,
        options=_OFF_POLICY
        | {"gradient_steps": 4, "target_policy_noise": 0.02, "target_noise_clip": 0.05},
    ),
}
ALGORITHMS = (*SETTINGS, "bc", "diffsim")

# Each stock learner uses the same settings on all tasks: docs/agents.md says how they were chosen.
# The keys are Stable-Baselines3's own arguments, except `exploration`, which is the standard
# deviation of TD3's action noise.
STOCK_ENVS = 64
STOCK_STEPS = 2**19
_STOCK_OFF_POLICY = {
    "gamma": 0.999,
    "learning_rate": 1e-3,
    "learning_starts": 8192,
    "n_steps": 5,  # With one-step returns, the terminal cost never reaches the early steps.
    "tau": 0.05,
    "policy_kwargs": {"net_arch": [64, 64]},
}
STOCK: dict[str, dict[str, Any]] = {
    "stock-ppo": {
        "gamma": 1.0,
        "learning_rate": 3e-3,
        "gae_lambda": 0.98,
        "n_steps": 128,
        "batch_size": 1024,
        "policy_kwargs": {"log_std_init": -1.5},
    },
    "stock-sac": _STOCK_OFF_POLICY | {"ent_coef": "auto_0.01"},
    "stock-td3": _STOCK_OFF_POLICY | {"exploration": 0.3, "target_policy_noise": 0.05},
}


def aided_note(algorithms: Sequence[str]) -> str:
    """Return the note, printed with their scores, that these learners use knowledge of the task."""
    return (
        f"Aided by features and reward shaping from the task: {', '.join(algorithms)}. "
        "For stock learners, which see only the env, see docs/leaderboard.md."
    )
