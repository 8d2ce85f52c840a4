"""Loading users' Stable-Baselines3 files. They are unpickled, which can run arbitrary code."""

import importlib
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._evaluation.sb3_models import SB3Agent, was_trained_normalised
from apic_gym._interface import checks

# A file does not name its algorithm, so it is identified by the first of these settings it has.
_IDENTIFYING_SETTINGS = {
    "clip_range": "PPO",
    "target_entropy": "SAC",
    "policy_delay": "TD3",
    "gae_lambda": "A2C",
    "exploration_final_eps": "DQN",
}

_USE_A_FACTORY = "load it in a function of your own, and enter that as module:factory"
_MISSING_STATISTICS = (
    "the model was trained under VecNormalize, and no file beside it holds its statistics, so it "
    "sees raw observations and scores badly: save them beside it, as vecnormalize.pkl"
)
_UNVERIFIED_STATISTICS = (
    "the VecNormalize statistics beside the model are applied, but nothing shows that they are its "
    "own: save both at the same moment, or name the file MODEL_vecnormalize.pkl"
)


def read_sb3(path: Path, n_steps: int = 1) -> SB3Agent:
    """Load a Stable-Baselines3 model, with the matching `VecNormalize` file from next to it.

    Statistics that provably belong to the model are preferred to ones that only might. The result's
    `caveat` holds a warning for the user if the model needs statistics and none are found, or if
    the match is unproven and the file is not named after the model.

    `n_steps` is the length of the task's episodes. It helps to tell whether the last observation
    that the model stored was normalised.
    """
    with zipfile.ZipFile(path) as archive:
        algorithm = _algorithm_class(json.loads(archive.read("data")))
    # Replace the settings that only training needs, so that they are not unpickled.
    unused: dict[str, Any] = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
    # Loading the stored replay buffer's settings would cause a warning if it keeps n-step returns.
    unused |= {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
    try:
        model = algorithm.load(path, device="cpu", custom_objects=unused)
    except Exception as error:  # Another library's model can fail in any way.
        raise ValueError(
            f"it does not load as {algorithm.__name__} ({error}): {_USE_A_FACTORY}"
        ) from error
    normalised = was_trained_normalised(model, n_steps)  # None if it is unclear.
    if normalised is False:
        return SB3Agent(model)

    named, others = _find_statistics_files(path)
    found = [(file, _read_statistics(file)) for file in (*named, *others)]
    verdicts = [(_statistics_match(each, model, normalised), file, each) for file, each in found]
    for wanted in True, None:  # First a proven match, and then a possible one.
        for verdict, file, statistics in verdicts:
            if verdict is wanted:
                is_trusted = verdict or file in named
                return SB3Agent(
                    model, statistics, file, "" if is_trusted else _UNVERIFIED_STATISTICS
                )
    return SB3Agent(model, caveat=_MISSING_STATISTICS if normalised else "")


def _algorithm_class(settings: dict[str, Any]) -> Any:
    """Return the algorithm class that can load a model with these stored settings.

    A file does not name its algorithm. One from sb3-contrib is recognised by the module of its
    policy, and any other by a characteristic setting, such as PPO's `clip_range`.
    """
    sb3 = checks.import_optional("stable_baselines3", "rl")
    module = settings.get("policy_class", {}).get("__module__", "")
    if module.startswith("sb3_contrib."):
        try:
            contrib = importlib.import_module("sb3_contrib")
        except ModuleNotFoundError:
            raise ValueError(f"it needs sb3-contrib: install that, or {_USE_A_FACTORY}") from None
        for algorithm in (getattr(contrib, name) for name in contrib.__all__):
            if module in {policy.__module__ for policy in algorithm.policy_aliases.values()}:
                return algorithm
    for setting, name in _IDENTIFYING_SETTINGS.items():
        if setting in settings:
            return getattr(sb3, name)
    raise ValueError(f"it is none of PPO, A2C, SAC, TD3, DDPG or DQN: {_USE_A_FACTORY}")


def _find_statistics_files(path: Path) -> tuple[list[Path], list[Path]]:
    """Return two lists of `VecNormalize` files near a model: those named after it, and the rest.

    For model.zip, model_vecnormalize.pkl is in the first list, and vecnormalize.pkl in the second.
    """
    folder, words = path.parent, ("vecnormalize", "vec_normalize")
    # CheckpointCallback saves model_100_steps.zip with model_vecnormalize_100_steps.pkl.
    checkpoint = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", path.stem)
    names = [
        checkpoint,
        path.stem,
        *(f"{path.stem}{separator}{w}" for w in words for separator in "_./"),
    ]
    named = [folder / f"{name}.pkl" for name in names]
    # rl_zoo3 keeps one file for a run's models, beside its arguments in a folder named for the env.
    named += [arguments.with_name("vecnormalize.pkl") for arguments in folder.glob("*/args.yml")]
    named = [file for file in dict.fromkeys(named) if file.is_file()]
    others = {file for word in words for file in folder.glob(f"*{word}*.pkl")} - {*named}
    return named, sorted(others, key=lambda file: (file.stem not in words, file.name))


def _read_statistics(file: Path) -> Any:
    vec_env = checks.import_optional("stable_baselines3.common.vec_env", "rl")
    statistics = pickle.loads(file.read_bytes())
    if not isinstance(statistics, vec_env.VecNormalize):
        raise ValueError(f"{file} holds no VecNormalize statistics: move it away")
    return statistics


def _statistics_match(statistics: Any, model: Any, normalised: bool | None) -> bool | None:
    """Return whether the `VecNormalize` statistics belong to the model, or None if it is unclear.

    They belong if they map their own last raw observation to the model's last normalised one. The
    test is inconclusive if the two were saved at different times. `normalised` says whether the
    model was trained on normalised observations, and is None if that is unknown.
    """
    if statistics.observation_space.shape != model.observation_space.shape:
        return False
    if not statistics.norm_obs:
        return False if normalised else None
    last_obs, raw = model._last_obs, getattr(statistics, "old_obs", np.empty(0))
    if not isinstance(last_obs, np.ndarray) or np.shape(raw) != last_obs.shape:
        return None
    agrees = np.isclose(statistics.normalize_obs(raw), last_obs, atol=1e-6)
    if agrees.all():
        return True
    # The last entry is the episode's clock. If that agrees, both were saved after equally many
    # steps, so the mismatch in the other entries shows that they come from different runs.
    return False if agrees[..., -1].all() else None
