"""Users' own Stable-Baselines3 files. Loading one unpickles it, which can run any code."""

import importlib
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._evaluation.sb3_models import SB3Agent, saw_normalised
from apic_gym._interface.support import require

# A file does not name its algorithm, but each algorithm stores a setting that the later ones lack.
_MARKS = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3", "gae_lambda": "A2C"}

_USE_A_FACTORY = "load it in a function of your own, and enter that as module:factory"
_MISSING = (
    "the model was trained under VecNormalize, and no file beside it holds its statistics, so it "
    "sees raw observations and scores badly: save them beside it, as vecnormalize.pkl"
)
_UNPROVEN = (
    "the VecNormalize statistics beside the model are applied, but nothing shows that they are its "
    "own: save both at the same moment, or name the file MODEL_vecnormalize.pkl"
)


def read_sb3(path: Path, n_steps: int = 1) -> SB3Agent:
    """Load a model, with those statistics beside it that are its own."""
    with zipfile.ZipFile(path) as archive:
        algorithm = _algorithm(json.loads(archive.read("data")))
    unused: dict[str, Any] = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
    # The stored buffer would draw a warning if it keeps n-step returns.
    unused |= {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
    try:
        model = algorithm.load(path, device="cpu", custom_objects=unused)
    except Exception as error:  # Another library's model can fail in any way.
        raise ValueError(
            f"it does not load as {algorithm.__name__} ({error}): {_USE_A_FACTORY}"
        ) from error
    normalised = saw_normalised(model, n_steps)
    if normalised is False:
        return SB3Agent(model)

    named, others = _candidates(path)
    found = [(file, _read_statistics(file)) for file in (*named, *others)]
    verdicts = [(_belongs(each, model, normalised), file, each) for file, each in found]
    for wanted in True, None:
        for verdict, file, statistics in verdicts:
            if verdict is wanted:
                sure = verdict or file in named
                return SB3Agent(model, statistics, file, "" if sure else _UNPROVEN)
    return SB3Agent(model, caveat=_MISSING if normalised else "")


def _algorithm(settings: dict[str, Any]) -> Any:
    """The class that loads a model with these stored settings."""
    sb3 = require("stable_baselines3", "rl")
    module = settings.get("policy_class", {}).get("__module__", "")
    if module.startswith("sb3_contrib."):
        try:
            contrib = importlib.import_module("sb3_contrib")
        except ModuleNotFoundError:
            raise ValueError(f"it needs sb3-contrib: install that, or {_USE_A_FACTORY}") from None
        for algorithm in (getattr(contrib, name) for name in contrib.__all__):
            if module in {policy.__module__ for policy in algorithm.policy_aliases.values()}:
                return algorithm
    for mark, name in _MARKS.items():
        if mark in settings:
            return getattr(sb3, name)
    raise ValueError(f"it is none of PPO, A2C, SAC, TD3 or DDPG: {_USE_A_FACTORY}")


def _candidates(path: Path) -> tuple[list[Path], list[Path]]:
    """The `VecNormalize` files that are named for this model, and the others beside it."""
    folder, words = path.parent, ("vecnormalize", "vec_normalize")
    checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", path.stem)
    names = [checkpoint, path.stem, *(f"{path.stem}{joint}{w}" for w in words for joint in "_./")]
    named = [folder / f"{name}.pkl" for name in names]
    # rl_zoo3 keeps one file for a run's models, beside its arguments in a folder named for the env.
    named += [arguments.with_name("vecnormalize.pkl") for arguments in folder.glob("*/args.yml")]
    named = [file for file in dict.fromkeys(named) if file.is_file()]
    others = {file for word in words for file in folder.glob(f"*{word}*.pkl")} - {*named}
    return named, sorted(others, key=lambda file: (file.stem not in words, file.name))


def _read_statistics(file: Path) -> Any:
    vec_env = require("stable_baselines3.common.vec_env", "rl")
    statistics = pickle.loads(file.read_bytes())
    if not isinstance(statistics, vec_env.VecNormalize):
        raise ValueError(f"{file} holds no VecNormalize statistics: move it away")
    return statistics


def _belongs(statistics: Any, model: Any, normalised: bool | None) -> bool | None:
    """Whether the statistics are the model's, or None if they were saved at another moment."""
    if statistics.observation_space.shape != model.observation_space.shape:
        return False
    if not statistics.norm_obs:
        return False if normalised else None
    seen, raw = model._last_obs, getattr(statistics, "old_obs", np.empty(0))
    if not isinstance(seen, np.ndarray) or np.shape(raw) != seen.shape:
        return None
    agrees = np.isclose(statistics.normalize_obs(raw), seen, atol=1e-6)
    if agrees.all():
        return True
    # Equal clocks mean that both had run equally long, so they would agree if they were a pair.
    return False if agrees[..., -1].all() else None
