"""Record a controller's episodes as a Minari dataset for offline RL."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from apic_baselines._budgets import check_dataset_budget
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.recording import TOTALS, Recording
from apic_baselines._evaluation.seeds import training_seeds
from apic_baselines._optimum.api import scoring_optimum
from apic_gym import PRESETS, DivergenceError, Task, load_task
from apic_gym._interface import Progress, checks, files, task_files

FORMAT_VERSION = 1  # Datasets from 0.1.0 have this layout too, but no `format_version` key.

_RANDOM_EPISODES = 100  # Episodes behind the random reference score, as in Minari's own datasets.
_MINARI_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+", re.ASCII)


def default_id(source: str, policy: str) -> str:
    """Return the Minari id for a task and a controller, such as apic-gym/default/apic-v0."""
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
    """Record the controller `policy` on the task `source`, and return the new dataset's path.

    The dataset is written to a scratch folder and then moved into Minari's folder, so a partial one
    never appears. Its episodes use training seeds, which `evaluate` never uses. Each episode stores
    the seed with which `env.reset` reproduces it.
    """
    minari = checks.import_optional("minari", "dataset")
    checks.import_optional("h5py", "dataset")
    from minari.dataset.minari_storage import MinariStorage
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path

    task = load_task(source)
    if not _MINARI_ID.fullmatch(dataset_id):
        raise ValueError(f"{dataset_id!r} is no Minari id: give one such as my-lab/expert-v0")
    if seed >= 2**31:
        raise ValueError("the episodes' seeds must fit in 64 bits: choose a seed below 2³¹")
    path = get_dataset_path(dataset_id)
    check_dataset_budget(task, episodes, get_dataset_path())
    if path.exists():
        raise FileExistsError(f"the dataset {dataset_id} exists: give --id a new name or version")

    # A task file's contents go into the spec, so that the dataset needs no other file.
    env_kwargs: dict[str, Any] = {} if source in PRESETS else {"task": task_files.to_data(task)}
    env = gym.make(PRESETS.get(source, PRESETS["default"]), **env_kwargs)
    # Minari does not list hidden folders, so a scratch folder left by a killed process is harmless.
    with files.scratch_folder(get_dataset_path()) as scratch:
        staging = Path(scratch, "dataset")
        staging.mkdir()
        storage = MinariStorage.new(
            staging / "data", env.observation_space, env.action_space, env.spec, "hdf5"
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
            controller = make_policy(policy, task, seed=seed)
            seeds = training_seeds(seed, episodes)
        for played in play(controller, task, seeds, progress and f"recording {policy}"):
            storage.update_episodes(_episode_buffers(played, seeds[storage.total_episodes :]))
        storage.update_metadata(_reference_scores(task, seed, progress))
        namespace = dataset_id.rpartition("/")[0]
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        staging.rename(path)
    return path


def _reference_scores(task: Task, seed: int, progress: bool) -> dict[str, Any]:
    """Return the metadata with which Minari normalises returns.

    The mean return of uniformly random actions maps to 0, and the optimal return to 1. If either
    cannot be found reliably, this warns and returns an empty dictionary.
    """
    optimum = scoring_optimum(task, progress=progress)
    if not optimum.reliable:
        warnings.warn(
            f"the dataset gets no reference scores: the optimum is {optimum}", stacklevel=3
        )
        return {}
    rng = np.random.default_rng(seed)
    size = task.action_size
    random_policy = SimpleNamespace(predict=lambda obs: rng.uniform(-1, 1, (len(obs), size)))
    try:
        costs = [
            each.costs for each in play(random_policy, task, training_seeds(seed, _RANDOM_EPISODES))
        ]
    except DivergenceError:
        warnings.warn("the dataset gets no reference scores: random actions diverge", stacklevel=3)
        return {}
    return {
        "ref_min_score": -float(np.concatenate(costs).mean()),
        "ref_max_score": -optimum.value,
        "num_episodes_average_score": _RANDOM_EPISODES,
    }


def _episode_buffers(played: Recording, seeds: range) -> Iterator[Any]:
    """Yield a Minari `EpisodeBuffer` for each recorded episode, given the episodes' seeds."""
    from minari.data_collector import EpisodeBuffer

    for i, length in enumerate(played.lengths):
        totals = played.totals[i, : length + 1]
        is_last = np.arange(length) == length - 1
        infos = dict(zip(TOTALS, totals.T, strict=True)) | {"cost": totals[:, 1:].sum(1)}
        yield EpisodeBuffer(
            seed=seeds[i],
            observations=played.observations[i, : length + 1],
            actions=played.actions[i, :length],
            rewards=-np.diff(infos["cost"]),
            terminations=is_last,
            truncations=np.zeros_like(is_last),
            infos=infos,
        )
