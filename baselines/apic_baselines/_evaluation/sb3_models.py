"""Stable-Baselines3 models, and what they tell of the `VecNormalize` that they were trained under.

A model does not record that wrapper. But it keeps the last observation that it saw in training, and
the clock in a raw observation is an exact fraction k/n.
"""

import dataclasses
from fractions import Fraction
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LONGEST = 1000  # Any n up to this is tried. About one normalised clock in 300 then passes for raw.


@dataclasses.dataclass(frozen=True)
class SB3Agent:
    """A Stable-Baselines3 model that acts deterministically, behind its `VecNormalize` if any.

    Attributes:
        statistics: the `VecNormalize`.
        statistics_file: where that was read from.
        caveat: why its score may mean little, if there is cause to think so.
    """

    model: Any
    statistics: Any = None
    statistics_file: Path | None = None
    caveat: str = ""

    @property
    def observation_space(self) -> Any:
        """That of its training."""
        return self.model.observation_space

    @property
    def action_space(self) -> Any:
        """That of its training."""
        return self.model.action_space

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation or a batch."""
        if self.statistics is not None:
            raw = observation if isinstance(observation, dict) else np.asarray(observation)
            observation = self.statistics.normalize_obs(raw)
        return self.model.predict(observation, state, episode_start, deterministic)


def is_sb3_model(policy: Any) -> bool:
    """Whether it is one. This imports nothing, since Stable-Baselines3 is an extra."""
    return callable(getattr(type(policy), "get_vec_normalize_env", None))


def live_agent(model: Any, n_steps: int) -> SB3Agent:
    """A model in memory, behind the `VecNormalize` of its own env."""
    statistics, normalised = model.get_vec_normalize_env(), saw_normalised(model, n_steps)
    if statistics is not None:
        return SB3Agent(model, statistics)
    if normalised is False or (normalised is None and model._last_original_obs is None):
        return SB3Agent(model)
    caveat = (
        f"the model {'was' if normalised else 'may have been'} trained under VecNormalize, and has "
        "no statistics here, so it sees raw observations: load it with load_agent, or with "
        "env=VecNormalize.load(…)"
    )
    return SB3Agent(model, caveat=caveat)


def saw_normalised(model: Any, n_steps: int = 1) -> bool | None:
    """Whether `VecNormalize` changed the observations in training, or None if there is no trace."""
    last, original = model._last_obs, model._last_original_obs
    if original is None:  # Every algorithm sets it under VecNormalize.
        return False if model.num_timesteps else None
    if last is None:
        return None
    if all(map(np.array_equal, jax.tree.leaves(last), jax.tree.leaves(original))):
        return False
    if isinstance(last, np.ndarray) and last.dtype == np.uint8:
        return False  # Normalising would have turned an image into floats.
    if not isinstance(last, np.ndarray) or last.ndim != 2:
        return None
    if (model.observation_space.low[-1], model.observation_space.high[-1]) != (0, 1):
        return None  # A wrapper has changed the clock.
    return not all(_is_raw(clock, n_steps) for clock in np.unique(last[:, -1]))


def _is_raw(clock: np.float32, n_steps: int) -> bool:
    simplest = Fraction(float(clock)).limit_denominator(_LONGEST)
    fractions = float(simplest), round(float(clock) * n_steps) / n_steps
    return bool(0 <= clock <= 1 and clock in np.array(fractions, np.float32))
