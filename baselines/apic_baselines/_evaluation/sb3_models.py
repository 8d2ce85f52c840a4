"""Stable-Baselines3 models, and detecting whether they were trained under `VecNormalize`.

A model does not record that wrapper, but it keeps its last training observation. The last entry of
a raw observation is the clock, an exact fraction k/n, which normalisation almost always destroys.
"""

import dataclasses
from fractions import Fraction
from pathlib import Path
from typing import Any

import jax
import numpy as np

from apic_gym._interface import observations

# The largest n for which a clock value is tested for being k/n. With this limit, about one
# normalised value in 300 is mistaken for a raw one.
_MAX_DENOMINATOR = 1000


@dataclasses.dataclass(frozen=True)
class SB3Agent:
    """A Stable-Baselines3 model that acts deterministically, with its observation normalisation.

    Attributes:
        statistics: the `VecNormalize` that normalises its observations, or None.
        statistics_file: the file that `statistics` was read from, if any.
        caveat: a warning that explains why the model's score may be misleading, or "".
    """

    model: Any
    statistics: Any = None
    statistics_file: Path | None = None
    caveat: str = ""

    @property
    def observation_space(self) -> Any:
        """The observation space that the model was trained on."""
        return self.model.observation_space

    @property
    def action_space(self) -> Any:
        """The action space that the model was trained on."""
        return self.model.action_space

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Return the action for one raw observation or a batch, and the model's recurrent state."""
        if self.statistics is not None:
            raw = observation if isinstance(observation, dict) else np.asarray(observation)
            observation = self.statistics.normalize_obs(raw)
        return self.model.predict(observation, state, episode_start, deterministic)


def is_sb3_model(policy: Any) -> bool:
    """Return whether `policy` is a Stable-Baselines3 model, without importing that library."""
    return callable(getattr(type(policy), "get_vec_normalize_env", None))


def agent_from_model(model: Any, n_steps: int) -> SB3Agent:
    """Wrap a model that is already in memory, using the `VecNormalize` of its attached env.

    If the model seems to need normalisation but has no statistics, the result holds a warning about
    that in `caveat`. `n_steps` is the length of the task's episodes.
    """
    statistics = model.get_vec_normalize_env()
    normalised = was_trained_normalised(model, n_steps)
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


def was_trained_normalised(model: Any, n_steps: int = 1) -> bool | None:
    """Return whether the model was trained on normalised observations, or None if it is unclear.

    The evidence is the last training observation, which the model stores. The last entry of a
    raw observation is the clock, an exact fraction k/n of the episode, and normalisation almost
    always destroys that exactness. `n_steps` is the task's n.
    """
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
    return not all(
        _is_raw_clock(clock, n_steps) for clock in np.unique(observations.progress(last))
    )


def _is_raw_clock(clock: np.float32, n_steps: int) -> bool:
    """Return whether `clock` is exactly a fraction k/n in [0, 1], as it is before normalisation.

    n may be `n_steps` or any small denominator, as the model may come from another task.
    """
    simplest = Fraction(float(clock)).limit_denominator(_MAX_DENOMINATOR)
    fractions = float(simplest), round(float(clock) * n_steps) / n_steps
    return bool(0 <= clock <= 1 and clock in np.array(fractions, np.float32))
