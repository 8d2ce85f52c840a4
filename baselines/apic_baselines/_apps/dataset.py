"""Expert episodes as a Minari dataset."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from apic_baselines._budgets import check_stored
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.recording import TOTALS, Recording
from apic_baselines._evaluation.seeds import training_seeds
from apic_baselines._optimum.api import scoring_optimum
from apic_gym import PRESETS, DivergenceError, Task, load_task
from apic_gym._interface.support import Progress, require, scratch_folder, to_data

FORMAT_VERSION = 1  # Datasets of 0.1.0 have this layout, and do not say so.

_REFERENCE = 100  # Episodes of random actions, as in Minari's own datasets.
_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+", re.ASCII)


def default_id(source: str, policy: str) -> str:
    """An id such as apic-gym/default/apic-v0."""
    name = re.sub(r"[^-\w]+", "-", Path(source).stem, flags=re.ASCII)
    return f"apic-gym/{name if len(name) > 1 else f'task-{name}'}/{policy}-v0"


def write_dataset(
    dataset_id: str,
    source: str,
    policy: str = "apic",
    episodes: int = 100,
    seed: int = 0,
    progress: bool = False,
) -> Path:
    """Record a controller in Minari's folder, and return the dataset's path. It appears whole.

    No episode is one that `evaluate` plays. Each stores the seed that resets an env to it.
    """
    minari = require("minari", "dataset")
    require("h5py", "dataset")
    from minari.dataset.minari_storage import MinariStorage
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path

    task = load_task(source)
    if not _ID.fullmatch(dataset_id):
        raise ValueError(f"{dataset_id!r} is no Minari id: give one such as my-lab/expert-v0")
    if seed >= 2**31:
        raise ValueError("the episodes' seeds must fit in 64 bits: choose a seed below 2³¹")
    path = get_dataset_path(dataset_id)
    check_stored(task, episodes, get_dataset_path())
    if path.exists():
        raise FileExistsError(f"the dataset {dataset_id} exists: give --id a new name or version")

    # A task file's contents go into the spec, so that the dataset needs no other file.
    stored: dict[str, Any] = {} if source in PRESETS else {"task": to_data(task)}
    env = gym.make(PRESETS.get(source, PRESETS["default"]), **stored)
    # Minari does not list hidden folders, so one that a kill leaves behind does no harm.
    with scratch_folder(get_dataset_path()) as scratch:
        draft = Path(scratch, "dataset")
        draft.mkdir()
        storage = MinariStorage.new(
            draft / "data", env.observation_space, env.action_space, env.spec, "hdf5"
        )
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": policy,
                "description": f"Episodes of apic-gym's {policy} on the task {Path(source).stem}.",
                "minari_version": minari.__version__,
                "requirements": ["apic-gym"],
                "format_version": FORMAT_VERSION,
            }
        )
        with Progress(f"preparing {policy}", progress, often_brief=True):
            controller, seeds = make_policy(policy, task, seed=seed), training_seeds(seed, episodes)
        for played in play(controller, task, seeds, progress and f"recording {policy}"):
            storage.update_episodes(_buffers(played, seeds[storage.total_episodes :]))
        storage.update_metadata(_reference_scores(task, seed, progress))
        namespace = dataset_id.rpartition("/")[0]
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        draft.rename(path)
    return path


def _reference_scores(task: Task, seed: int, progress: bool) -> dict[str, Any]:
    """The returns that Minari normalises to 0 and 1: of random actions, and the optimal one."""
    optimum = scoring_optimum(task, progress=progress)
    if not optimum.reliable:
        warnings.warn(
            f"the dataset gets no reference scores: the optimum is {optimum}", stacklevel=3
        )
        return {}
    rng, size = np.random.default_rng(seed), task.action_size
    at_random = SimpleNamespace(predict=lambda obs: rng.uniform(-1, 1, (len(obs), size)))
    try:
        costs = [each.costs for each in play(at_random, task, training_seeds(seed, _REFERENCE))]
    except DivergenceError:
        warnings.warn("the dataset gets no reference scores: random actions diverge", stacklevel=3)
        return {}
    return {
        "ref_min_score": -float(np.concatenate(costs).mean()),
        "ref_max_score": -optimum.value,
        "num_episodes_average_score": _REFERENCE,
    }


def _buffers(played: Recording, seeds: range) -> Iterator[Any]:
    from minari.data_collector import EpisodeBuffer

    for i, length in enumerate(played.lengths):
        totals, last = played.totals[i, : length + 1], np.arange(length) == length - 1
        infos = dict(zip(TOTALS, totals.T, strict=True)) | {"cost": totals[:, 1:].sum(1)}
        yield EpisodeBuffer(
            seed=seeds[i],
            observations=played.observations[i, : length + 1],
            actions=played.actions[i, :length],
            rewards=-np.diff(infos["cost"]),
            terminations=last,
            truncations=np.zeros_like(last),
            infos=infos,
        )
