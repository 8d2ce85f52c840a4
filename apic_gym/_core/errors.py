"""Errors that callers may want to tell apart."""

import gymnasium as gym


class DivergenceError(FloatingPointError, RuntimeError):
    """The simulation diverged: a position grew too large, or a number became NaN or infinite.

    If an env's `step` raises this error, the episode stays as it was before that step.
    """


class EpisodeError(gym.error.ResetNeeded, RuntimeError):
    """There is no episode under way to step or draw."""
