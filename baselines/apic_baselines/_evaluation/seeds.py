"""Disjoint ranges of env seeds for evaluation and for training.

A seed s, as passed to `evaluate`, stands for the block of 2³² env seeds that starts at s·2³².
Evaluation uses the lower half of the block. Training and recorded datasets use the upper half.
"""

from apic_gym._interface import checks

_HALF_BLOCK = 2**31


def evaluation_seeds(seed: int, episodes: int) -> range:
    """Return the seeds to pass to `env.reset`, one for each evaluation episode."""
    first = checks.count("seed", seed, 0) * 2 * _HALF_BLOCK
    if checks.count("episodes", episodes) > _HALF_BLOCK:
        raise ValueError(f"episodes must be at most 2³¹, but is {episodes}")
    return range(first, first + episodes)


def training_seeds(seed: int, episodes: int) -> range:
    """Return the seeds to pass to `env.reset`, one for each episode of training or of a dataset."""
    lower = evaluation_seeds(seed, episodes)
    return range(lower.start + _HALF_BLOCK, lower.stop + _HALF_BLOCK)


def base_seed(env_seed: int) -> int:
    """Return the seed s whose block of 2³² env seeds contains `env_seed`."""
    return env_seed // (2 * _HALF_BLOCK)
