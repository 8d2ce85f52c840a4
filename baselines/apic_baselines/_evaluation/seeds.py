"""Which seeds of an env are for scoring, and which for learning. No seed is both.

Our seed s owns the 2³² env seeds from s·2³² on. Scoring takes them from the lower half, and
whatever we train on or record takes them from the upper half.
"""

from apic_gym._interface.support import checks

_HALF = 2**31


def evaluation_seeds(seed: int, episodes: int) -> range:
    """For `env.reset`, one for each episode that is scored."""
    first = checks.count("seed", seed, 0) * 2 * _HALF
    if checks.count("episodes", episodes) > _HALF:
        raise ValueError(f"episodes must be at most 2³¹, but is {episodes}")
    return range(first, first + episodes)


def training_seeds(seed: int, episodes: int) -> range:
    """For `env.reset`, one for each episode that is learned from or recorded."""
    lower = evaluation_seeds(seed, episodes)
    return range(lower.start + _HALF, lower.stop + _HALF)


def owner(env_seed: int) -> int:
    """Our seed that owns an env's seed."""
    return env_seed // (2 * _HALF)
