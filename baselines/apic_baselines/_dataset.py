"""Expert episodes as a Minari dataset."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import batches, play
from apic_gym import PRESETS, load_task
from apic_gym._envs import contract
from apic_gym._envs.episodes import Episodes
from apic_gym._errors import require
from apic_gym._files.schema import to_data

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

    The episodes are those that `evaluate` plays. Each stores the seed that resets an env to it.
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
    if path.exists():
        raise FileExistsError(f"the dataset {dataset_id} exists: give --id a new name or version")

    # A task file's contents go into the spec, so that the dataset needs no other file.
    stored: dict[str, Any] = {} if source in PRESETS else {"task": to_data(task)}
    env = gym.make(PRESETS.get(source, PRESETS["default"]), **stored)
    # Minari does not list hidden folders, so one that a kill leaves behind does no harm.
    with tempfile.TemporaryDirectory(prefix=".", dir=get_dataset_path()) as scratch:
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
            }
        )
        controller = make_policy(policy, task, seed=seed)
        total = episodes * task.n_steps
        with tqdm(
            total=total, desc=f"recording {policy}", unit="step", disable=not progress
        ) as bar:
            for batch in batches(task, episodes, seed):
                first = seed * 2**32 + storage.total_episodes
                storage.update_episodes(_record(controller, batch, first, bar))
        namespace = dataset_id.rpartition("/")[0]
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        draft.rename(path)
    return path


def _record(policy: Any, batch: Episodes, first_seed: int, bar: tqdm) -> Iterator[Any]:
    from minari.data_collector import EpisodeBuffer

    observations, totals, actions = [batch.observe()], [batch.totals.copy()], []
    for action, _ in play(policy, batch):
        actions.append(action)
        observations.append(batch.observe())
        totals.append(batch.totals.copy())
        bar.update(batch.count)
    seen, done, spent = map(np.array, (observations, actions, totals))
    last = np.arange(len(done)) == len(done) - 1
    for i in range(batch.count):
        infos = contract.info(*spent[:, :, i].T)
        yield EpisodeBuffer(
            seed=first_seed + i,
            observations=seen[:, i],
            actions=done[:, i],
            rewards=-np.diff(infos["cost"]),
            terminations=last,
            truncations=np.zeros_like(last),
            infos=infos,
        )
