"""Noise on a policy's actions."""

from typing import Any

import gymnasium as gym
import numpy as np

from apic_gym._interface import checks


class ActionNoise(gym.ActionWrapper):
    """Add independent Gaussian noise with standard deviation `scale` to each entry of an action.

    A discrete action is instead replaced by a random one, with the probability `scale`.

    The noise depends only on the episode's seed, so it is the same whether episodes run in parallel
    or one after another. The policy does not see the noise.
    """

    def __init__(self, env: gym.Env, scale: float) -> None:
        super().__init__(env)
        self._scale = scale

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and seed its action noise."""
        # The env draws from the seed's own sequence. A child of that sequence is independent of it.
        (child,) = np.random.SeedSequence(seed).spawn(1)
        self._rng = np.random.default_rng(child)
        return self.env.reset(seed=seed, options=options)

    def action(self, action: Any) -> np.ndarray:
        """Return the noisy action, clipped to [−1, 1]."""
        if isinstance(space := self.action_space, gym.spaces.Discrete):
            is_replaced, other = self._rng.random() < self._scale, self._rng.integers(space.n)
            return np.asarray(other if is_replaced else action)
        shape: Any = self.action_space.shape
        # Clip before adding the noise too, or an action far out of range would hide the noise.
        intended = np.clip(checks.finite_array("action", action, shape), -1, 1)
        noisy = intended + self._rng.normal(0, self._scale, shape)
        return np.clip(noisy, -1, 1).astype(np.float32)
