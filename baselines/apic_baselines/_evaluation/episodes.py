"""Playing a policy, with the same starts and noise whatever the policy is."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from apic_gym import Task, _checks, load_task
from apic_gym._envs.episodes import Episodes
from apic_gym._files.loading import TaskSource


@dataclasses.dataclass(frozen=True)
class Rollout:
    """Whole episodes.

    Attributes:
        positions: x, (episodes, n + 1, N, d).
        controls: u, (episodes, n, N, d).
        costs: each episode's cost.
        work: each episode's work.
    """

    positions: np.ndarray
    controls: np.ndarray
    costs: np.ndarray
    work: np.ndarray


def rollout(policy: Any, task: TaskSource, episodes: int = 1, seed: int = 0) -> Rollout:
    """Record the episodes that `evaluate` scores for the same seed."""
    task, parts = load_task(task), []
    for batch in batches(task, episodes, seed):
        positions, actions = [batch.observe()[:, :-1]], []
        for action, _ in play(policy, batch):
            positions.append(batch.observe()[:, :-1])
            actions.append(action)
        x, action = (
            np.stack(a, 1).reshape(batch.count, -1, *task.shape) for a in (positions, actions)
        )
        parts.append((x, task.max_control * action, batch.totals[1:].sum(0), batch.totals[0]))
    return Rollout(*map(np.concatenate, zip(*parts, strict=True)))


def batches(task: Task, episodes: int, seed: int) -> Iterator[Episodes]:
    """Start the episodes in batches. Episode i is that of `env.reset(seed=seed·2³² + i)`."""
    episodes, first = _checks.count("episodes", episodes), _checks.count("seed", seed, 0) * 2**32
    n_particles, dimension = task.shape
    width = int(np.clip(2**24 // (n_particles**2 * dimension), 1, 1024))
    for begin in range(0, episodes, width):
        batch = Episodes(task, min(width, episodes - begin))
        batch.reset(seeds=range(first + begin, first + begin + batch.count))
        yield batch


def play(policy: Any, batch: Episodes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Step a batch to its end. After each step, yield the clipped actions and the noise."""
    decide = decider(policy)
    while not batch.ended.all():
        action, noise = decide(batch.observe()), batch.next_noise()
        if np.shape(action) != (batch.count, batch.size):
            raise ValueError(
                f"the policy returned actions of shape {np.shape(action)} for {batch.count} "
                f"observations: predict must take a batch and return ({batch.count}, {batch.size})"
            )
        batch.step(action)
        yield np.clip(action, -1, 1).astype(np.float32), noise


def decider(policy: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Wrap `policy.predict` for one batch of episodes, passing those keywords that it takes."""
    if not callable(getattr(policy, "predict", None)):
        raise TypeError(
            f"a policy needs a predict(obs) method, and {type(policy).__name__} has none: "
            "build one with make_policy, or pass an agent"
        )
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    state = None

    def decide(obs: np.ndarray) -> np.ndarray:
        nonlocal state
        offered = {"state": state, "episode_start": obs[..., -1] == 0, "deterministic": True}
        result = policy.predict(
            obs, **{k: v for k, v in offered.items() if takes_any or k in parameters}
        )
        action, state = result if isinstance(result, tuple) else (result, None)
        return np.asarray(action)

    return decide
