"""Playing a policy, with the same starts and noise whatever the policy is."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from apic_baselines._budgets import check_recorded
from apic_baselines._evaluation.policies import decider, fitted
from apic_baselines._evaluation.recording import Recording
from apic_baselines._evaluation.seeds import evaluation_seeds, owner
from apic_baselines._evaluation.wrapped import Wrapper, play_wrapped, wrapped_env
from apic_baselines._optimum.landscapes import scored_landscapes
from apic_gym import Task, load_task
from apic_gym._interface import Episodes, count_pinned, spread
from apic_gym._interface.support import Progress, TaskSource

_NUMBERS = 2**24  # In a batch's recording, and in its array over pairs of particles: 64 MB each.


@dataclasses.dataclass(frozen=True)
class Rollout:
    """Whole episodes. After one has stopped, its positions repeat and its controls are 0.

    Attributes:
        positions: x, (episodes, n + 1, N, d).
        controls: u, (episodes, n, N, d). It is 0 on coordinates that are not driven.
        costs: each episode's cost.
        work: each episode's work.
        lengths: the steps that each episode took.
    """

    positions: np.ndarray
    controls: np.ndarray
    costs: np.ndarray
    work: np.ndarray
    lengths: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.lengths is None:
            episodes, n = np.shape(self.controls)[:2]
            object.__setattr__(self, "lengths", np.full(episodes, n))


def rollout(
    policy: Any,
    task: TaskSource,
    episodes: int = 1,
    seed: int = 0,
    *,
    wrappers: Sequence[Wrapper] = (),
    seen: bool = False,
) -> Rollout:
    """Record the episodes that `evaluate` scores for the same arguments."""
    task, seeds = load_task(task), evaluation_seeds(seed, episodes)
    check_recorded(task, episodes)
    acting, starts = prepared(policy, task, wrappers), scored_starts(task, seeds, seen)
    return as_rollout(play(acting, task, seeds, wrappers=wrappers, starts=starts))


def scored_starts(task: Task, seeds: range, seen: bool) -> np.ndarray | None:
    """If episodes draw their landscapes: each seed's start, on the scored landscapes in turn."""
    if not (pinned := count_pinned(task)):
        if seen:
            raise ValueError("seen=True is for tasks with a new landscape in each episode")
        return None
    landscapes, drawn = scored_landscapes(task, seen), Episodes(task, len(seeds))
    drawn.reset(seeds=seeds)
    x = drawn.observe()[:, :-1].reshape(-1, *task.shape)
    turns = (owner(seeds.start) % len(landscapes) + np.arange(len(x))) % len(landscapes)
    x[:, -pinned:] = landscapes[turns, -pinned:]
    return x


def as_rollout(recordings: Iterable[Recording]) -> Rollout:
    """Join batches, in positions and controls."""
    parts = []
    for played in recordings:
        task, count = played.task, len(played.actions)
        actions = np.moveaxis(spread(task, played.actions.reshape(-1, task.action_size).T), -1, 0)
        x, actions = (
            a.reshape(count, -1, *task.shape) for a in (played.observations[..., :-1], actions)
        )
        parts.append((x, task.max_control * actions, played.costs, played.work, played.lengths))
    return Rollout(*map(np.concatenate, zip(*parts, strict=True)))


def prepared(policy: Any, task: Task, wrappers: Sequence[Wrapper]) -> Any:
    """Whatever a user calls a policy, as something with `predict` that suits the wrapped env."""
    return fitted(policy, task, wrapped_env(task, wrappers))


def play(
    policy: Any,
    task: Task,
    seeds: range,
    progress: bool | str = False,
    wrappers: Sequence[Wrapper] = (),
    starts: np.ndarray | None = None,
) -> Iterator[Recording]:
    """Play the episode of each env seed, in batches. `progress` may be the label of its bar."""
    n_particles, dimension = task.shape
    each = n_particles * dimension * max(n_particles, task.n_steps)
    width = int(np.clip(_NUMBERS // each, 1, 1024))
    label = progress if isinstance(progress, str) else "playing"
    total = len(seeds) * task.n_steps
    with Progress(label, bool(progress), total) as bar:
        for begin in range(0, len(seeds), width):
            some = seeds[begin : begin + width]
            x = None if starts is None else starts[begin : begin + width]
            if wrappers:
                yield play_wrapped(policy, task, some, x, wrappers, bar.update)
            else:
                yield _play_batch(policy, task, some, x, bar)


def _play_batch(
    policy: Any, task: Task, seeds: range, starts: np.ndarray | None, bar: Progress
) -> Recording:
    batch, decide = Episodes(task, len(seeds)), decider(policy, len(seeds))
    batch.reset(seeds=seeds, positions=starts)
    observations, totals, actions = [batch.observe()], [batch.totals.T.copy()], []
    luck = np.zeros(batch.count)
    for k in range(task.n_steps):
        running = ~batch.ended
        if not running.any():
            bar.update(batch.count * (task.n_steps - k))
            break
        action = decide(observations[-1].copy())
        if np.shape(action) != (batch.count, task.action_size):
            raise ValueError(
                f"the policy returned actions of shape {np.shape(action)} for {batch.count} "
                f"observations: predict must take a batch and return "
                f"({batch.count}, {task.action_size})"
            )
        action = action if running.all() else np.where(running[:, None], action, 0)
        batch.step(action)
        actions.append(np.clip(action, -1, 1).astype(np.float32))
        observations.append(batch.observe())
        totals.append(batch.totals.T.copy())
        if task.diffusion:
            luck += np.sum(actions[-1] * batch.noise(k), 1)
        bar.update(batch.count)
    played = [np.stack(steps, 1) for steps in (observations, actions, totals)]
    return Recording.of(task, played, luck, list(played[0][0, : batch.k[0], None]))
