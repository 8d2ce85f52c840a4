"""What all the envs share: spaces, `info`, and the checks on what comes in and goes out."""

from typing import Any

import gymnasium as gym
import numpy as np

from apic_gym._envs.interop import WideBox
from apic_gym._task import Task

# A coordinate beyond this counts as diverged, which also gives the observations finite bounds.
POSITION_LIMIT = 1e8
METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 30}


class EpisodeError(gym.error.ResetNeeded, RuntimeError):
    """There is no episode under way to step or draw."""


def action_space(task: Task) -> gym.spaces.Box:
    """[−1, 1] on each coordinate of each particle."""
    space = gym.spaces.Box(-1.0, 1.0, (task.shape[0] * task.shape[1],), np.float32)
    # Stable-Baselines3 saves the space with a model, which so remembers what its actions mean.
    vars(space)["max_control"] = task.max_control
    return space


def observation_space(task: Task) -> gym.spaces.Box:
    """The positions, flattened, and then k/n."""
    limit = np.full(task.shape[0] * task.shape[1], POSITION_LIMIT)
    low, high = np.array([[*-limit, 0], [*limit, 1]], np.float32)
    return WideBox(low, high)


def info(work: Any, control: Any, running: Any, terminal: Any) -> dict[str, Any]:
    """The episode's totals so far, under the same keys after `reset` and after each `step`."""
    return {
        "work": work,
        "control_cost": control,
        "running_cost": running,
        "terminal_cost": terminal,
        "cost": control + running + terminal,
    }


def draw_key(generator: np.random.Generator) -> tuple[int, int]:
    """The two 32-bit words of a new episode's key."""
    return divmod(int(generator.bit_generator.random_raw()), 2**32)


def checked_render_mode(mode: str | None) -> str | None:
    """Return `mode` if the envs support it."""
    if mode is not None and mode not in METADATA["render_modes"]:
        raise ValueError(f"render_mode must be None, 'human' or 'rgb_array', but is {mode!r}")
    return mode


def checked_array(name: str, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """Return `value` as an array of finite numbers, in one of `shapes`."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be an array of numbers of shape {shapes[0]}")
    if array.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[0]}, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity: pass finite numbers only")
    return array


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return actions as float32. They are clipped first, so that no finite number overflows."""
    return np.clip(checked_array("action", actions, shape), -1, 1).astype(np.float32, copy=False)


def start_option(options: dict[str, Any] | None, *shapes: tuple[int, ...]) -> np.ndarray | None:
    """The positions that `reset`'s options ask for, if any. Wrappers may own the other keys."""
    if not options or options.get("positions") is None:
        return None
    return checked_start(options["positions"], *shapes)


def checked_start(positions: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """Return start positions as float32."""
    x = checked_array("the array of start positions", positions, *shapes)
    if np.abs(x).max() >= POSITION_LIMIT:
        raise ValueError(f"start positions must lie within ±{POSITION_LIMIT:g}: rescale the task")
    return x.astype(np.float32)
