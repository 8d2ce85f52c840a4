"""The spaces, the `info` dictionary and the reset options that all env classes share."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from apic_gym._core import checks
from apic_gym._core.actuators import action_set_of
from apic_gym._core.task import Task
from apic_gym._envs.bounds import position_box
from apic_gym._episodes import observations

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 30}


def action_space(task: Task, action_repeat: int) -> gym.Space:
    """Return the action space, which the task's actuator defines."""
    space = action_set_of(task).space()
    # Stable-Baselines3 saves this space with a model, so the model records the scale of its
    # actions, and for how many steps each was held.
    vars(space)["max_control"] = task.max_control
    vars(space)["action_repeat"] = action_repeat
    return space


def observation_space(task: Task) -> gym.spaces.Box:
    """Return the observation space: any flattened positions, then the elapsed fraction k/n."""
    return position_box(math.prod(observations.visible_shape(task)), checks.POSITION_LIMIT)


def info(work: Any, control: Any, running: Any, terminal: Any) -> dict[str, Any]:
    """Build the `info` of an episode's totals so far. `reset` and `step` return the same keys."""
    return {
        "work": work,
        "control_cost": control,
        "running_cost": running,
        "terminal_cost": terminal,
        "cost": control + running + terminal,
    }


def start_option(options: dict[str, Any] | None, *shapes: tuple[int, ...]) -> np.ndarray | None:
    """Return the checked start positions from the options of `reset`, or None if there are none.

    Other keys are ignored, since they may be meant for wrappers.
    """
    if not options or options.get("positions") is None:
        return None
    return checks.start(options["positions"], *shapes)
