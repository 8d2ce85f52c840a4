"""Errors that callers may want to tell apart."""

import gymnasium as gym


class DivergenceError(FloatingPointError, RuntimeError):
    """A position grew too large, or a number became NaN or infinite. The episode is unchanged."""


class EpisodeError(gym.error.ResetNeeded, RuntimeError):
    """There is no episode under way to step or draw."""
