"""Play the episodes of a mixture of policies, and store them as a Minari dataset."""

import functools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from apic_baselines._apps.dataset.mixture import Component, load_policies
from apic_baselines._apps.dataset.noise import ActionNoise
from apic_baselines._budgets import check_dataset_budget
from apic_baselines._evaluation.episodes import make_actor, play
from apic_baselines._evaluation.recording import TOTALS, Recording
from apic_baselines._evaluation.seeds import training_seeds
from apic_baselines._optimum.api import scoring_optimum
from apic_gym import PRESETS, DivergenceError, Task, load_task
from apic_gym._interface import TaskInfo, checks, files, observations, task_files

# Version 2 added the dataset's `policies`, and each episode's `policy` and `action_noise`. Datasets
# from 0.1.0 have the layout of version 1, but no `format_version` key.
FORMAT_VERSION = 2

_RANDOM_EPISODES = 100  # Episodes behind the random reference score, as in Minari's own datasets.
_MINARI_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+", re.ASCII)


def default_id(source: str, components: Sequence[Component]) -> str:
    """Return the Minari id for a task and its policies, such as apic-gym/default/apic-v0."""
    task_name = _slug(Path(source).stem)
    if len(task_name) < 2:  # Minari refuses a namespace of one character.
        task_name = f"task-{task_name}"
    if len(components) > 1:
        return f"apic-gym/{task_name}/mixture-v0"
    (only,) = components
    name = _slug(only.label).strip("-") or "agent"
    if only.action_noise:  # An id cannot hold a decimal point.
        name += _slug(f"-noise-{only.action_noise:g}".replace(".", "p"))
    return f"apic-gym/{task_name}/{name}-v0"


def write_dataset(
    dataset_id: str,
    source: str,
    components: Sequence[Component],
    seed: int = 0,
    progress: bool = False,
) -> Path:
    """Record the `components` in turn on the task `source`, and return the new dataset's path.

    Each component is a policy, with its action noise and its number of episodes. The dataset is
    written to a scratch folder and then moved into Minari's folder, so a partial one never appears.
    An existing dataset is never overwritten.

    The episodes use training seeds, which `evaluate` never uses. Each episode stores the seed with
    which `env.reset` reproduces it.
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
    episodes = sum(component.episodes for component in components)
    check_dataset_budget(task, episodes, get_dataset_path())
    if path.exists():
        raise FileExistsError(f"the dataset {dataset_id} exists: give --id a new name or version")
    policies = load_policies(components, task, seed, progress)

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
                **_policy_metadata(components, Path(source).stem),
                "minari_version": minari.__version__,
                "requirements": ["apic-gym"],
                "format_version": FORMAT_VERSION,
            }
        )
        seeds = training_seeds(seed, episodes)
        for component in components:
            own_seeds = seeds[storage.total_episodes :][: component.episodes]
            _record(storage, policies[component.source], component, task, own_seeds, progress)
        storage.update_metadata(_reference_scores(task, seed, progress))
        namespace = dataset_id.rpartition("/")[0]
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        staging.rename(path)
    return path


def _slug(text: str) -> str:
    """Replace each run of characters that a Minari id cannot hold with a hyphen."""
    return re.sub(r"[^-\w]+", "-", text, flags=re.ASCII)


def _policy_metadata(components: Sequence[Component], task_name: str) -> dict[str, Any]:
    """Return the entries of the dataset's metadata that say which policies played."""
    shares = "; ".join(f"{each.episodes} of {each}" for each in components)
    return {
        "algorithm_name": ", ".join(dict.fromkeys(each.label for each in components)),
        "description": f"Episodes of the apic-gym task {task_name}: {shares}.",
        "policies": [_episode_metadata(each) | {"episodes": each.episodes} for each in components],
    }


def _episode_metadata(component: Component) -> dict[str, Any]:
    return {"policy": component.label, "action_noise": component.action_noise}


def _record(
    storage: Any, policy: Any, component: Component, task: Task, seeds: range, progress: bool
) -> None:
    """Play one episode for each seed, and append it to Minari's `storage`.

    The recorded actions are those that the env received, so they include the action noise.
    """
    scale = component.action_noise
    wrappers = [functools.partial(ActionNoise, scale=scale)] if scale else []
    actor = make_actor(policy, task, wrappers)
    first = storage.total_episodes
    for played in play(actor, task, seeds, progress and f"recording {component}", wrappers):
        remaining_seeds = seeds[storage.total_episodes - first :]  # Episodes arrive in batches.
        storage.update_episodes(_episode_buffers(played, remaining_seeds))
    indices = range(first, storage.total_episodes)
    storage.update_episode_metadata((_episode_metadata(component) for _ in indices), indices)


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
    action_set = TaskInfo(task).action_set

    def random_actions(obs: np.ndarray) -> np.ndarray:
        scores = rng.uniform(-1, 1, (len(obs), action_set.n_scores))
        return action_set.from_rows(action_set.from_scores(scores))

    random_policy = SimpleNamespace(predict=random_actions)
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
        # The totals are cumulative. The first is the work, and the others add up to the cost.
        infos = dict(zip(TOTALS, totals.T, strict=True)) | {"cost": totals[:, 1:].sum(1)}
        yield EpisodeBuffer(
            seed=seeds[i],
            observations=observations.visible(played.task, played.observations[i, : length + 1]),
            actions=TaskInfo(played.task).action_set.from_rows(played.actions[i, :length]),
            rewards=-np.diff(infos["cost"]),
            terminations=is_last,
            truncations=np.zeros_like(is_last),
            infos=infos,
        )
