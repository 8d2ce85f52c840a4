"""Users' own Stable-Baselines3 files. Loading one unpickles it, which can run any code."""

import dataclasses
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from apic_gym._errors import require

# A file does not name its algorithm, but each algorithm stores a setting that the later ones lack.
_MARKS = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3", "gae_lambda": "A2C"}


@dataclasses.dataclass(frozen=True)
class SB3Agent:
    """A Stable-Baselines3 model that acts deterministically, behind its `VecNormalize` if any."""

    model: Any
    statistics: Any = None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation or a batch."""
        if self.statistics is not None:
            observation = self.statistics.normalize_obs(np.asarray(observation))
        return self.model.predict(observation, state, episode_start, deterministic)


def read_sb3(path: Path) -> SB3Agent:
    """Load a model, with the statistics that lie beside it."""
    sb3 = require("stable_baselines3", "rl")
    with zipfile.ZipFile(path) as archive:
        settings = json.loads(archive.read("data"))
    names = [name for mark, name in _MARKS.items() if mark in settings]
    if not names:
        raise ValueError("it is none of PPO, A2C, SAC, TD3 or DDPG: enter it as module:factory")
    unused = {"buffer_size": 1, "learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
    model = getattr(sb3, names[0]).load(path, device="cpu", custom_objects=unused)
    source = statistics_file(path)
    if source is None:
        return SB3Agent(model)
    statistics = pickle.loads(source.read_bytes())
    if not isinstance(statistics, sb3.common.vec_env.VecNormalize):
        raise ValueError(f"{source} holds no VecNormalize statistics: move it away")
    if statistics.observation_space.shape != model.observation_space.shape:
        raise ValueError(f"the statistics in {source} are of another task: move them away")
    return SB3Agent(model, statistics)


def statistics_file(path: Path) -> Path | None:
    """The `VecNormalize` file of the model at `path`, under any of the usual names."""
    checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", path.stem)
    names = [checkpoint, path.stem]
    for word in "vecnormalize", "vec_normalize":
        names += [f"{path.stem}{joint}{word}" for joint in "_./"]
    candidates = (path.parent / f"{name}.pkl" for name in (*names, "vecnormalize", "vec_normalize"))
    return next((candidate for candidate in candidates if candidate.is_file()), None)
