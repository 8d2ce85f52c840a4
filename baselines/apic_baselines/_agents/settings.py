"""The algorithms and their settings. Those of aided learners are in the units of `scales`."""

import dataclasses
from collections.abc import Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Settings:
    """How one algorithm trains.

    Attributes:
        episodes: the default budget.
        n_envs: how many episodes run at once.
        decisions, reach, reward_scale: see `TrainingEnv`.
        learning_rate: at the start. It falls linearly to zero.
        exploration: the standard deviation of the action noise, in typical controls.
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

# The stock learners have one setting for all tasks: docs/agents.md says how it was chosen.
# It is Stable-Baselines3's own arguments, but for `exploration`, the spread of TD3's action noise.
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
    """What must stand beside the scores of these reinforcement learners."""
    return (
        f"Aided by features and reward shaping from the task: {', '.join(algorithms)}. "
        "For stock learners, which see only the env, see docs/leaderboard.md."
    )
