"""Errors that callers may want to tell apart."""

import importlib
from types import ModuleType

import gymnasium as gym


class DivergenceError(FloatingPointError, RuntimeError):
    """The simulation ran away or left the finite numbers. The episode stays as it was."""


class EpisodeError(gym.error.ResetNeeded, RuntimeError):
    """There is no episode under way to step or draw."""


def diverged(dt: float, where: str) -> DivergenceError:
    """Build the error for a simulation that diverged `where` ("at step 3")."""
    return DivergenceError(
        f"the simulation diverged {where}: try a smaller dt than {dt:g}, and check that the "
        "potential, its gradient and the costs are finite wherever the particles go"
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is missing: it comes with the '{extra}' extra. "
            f'In the apic-gym folder, run: pip install ".[{extra}]"',
            name=error.name,
        ) from None
