"""Errors that callers may want to tell apart."""

import importlib
from types import ModuleType

import gymnasium as gym


class DivergenceError(FloatingPointError, RuntimeError):
    """A position grew too large, or a number became NaN or infinite. The episode is unchanged."""


class EpisodeError(gym.error.ResetNeeded, RuntimeError):
    """There is no episode under way to step or draw."""


def diverged(dt: float, where: str) -> DivergenceError:
    """Build the error for a simulation that diverged. `where` is a phrase such as "at step 3"."""
    return DivergenceError(
        f"the simulation diverged {where}: try a smaller dt than {dt:g}, and check that the "
        "potential, its gradient and the costs are finite wherever the particles go"
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, the error names the pip extra to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is missing: it comes with the '{extra}' extra. "
            f'In the apic-gym folder, run: pip install ".[{extra}]"',
            name=error.name,
        ) from None
