"""What all the envs share: spaces, `info` and options."""

from typing import Any

import gymnasium as gym
import numpy as np

from apic_gym._core import checks
from apic_gym._core.task import Task
from apic_gym._envs.bounds import position_box

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 30}


def action_space(task: Task) -> gym.spaces.Box:
    """[−1, 1] on each driven coordinate."""
    space = gym.spaces.Box(-1.0, 1.0, (task.action_size,), np.float32)
    # Stable-Baselines3 saves the space with a model, which so remembers what its actions mean.
    vars(space)["max_control"] = task.max_control
    return space


def observation_space(task: Task) -> gym.spaces.Box:
    """The positions, flattened, and then k/n."""
    return position_box(task.shape[0] * task.shape[1], checks.POSITION_LIMIT)


def info(work: Any, control: Any, running: Any, terminal: Any) -> dict[str, Any]:
    """The episode's totals so far, under the same keys after `reset` and after each `step`."""
    return {
        "work": work,
        "control_cost": control,
        "running_cost": running,
        "terminal_cost": terminal,
        "cost": control + running + terminal,
    }


def start_option(options: dict[str, Any] | None, *shapes: tuple[int, ...]) -> np.ndarray | None:
    """The positions that `reset`'s options ask for, if any. Wrappers may own the other keys."""
    if not options or options.get("positions") is None:
        return None
    return checks.start(options["positions"], *shapes)
