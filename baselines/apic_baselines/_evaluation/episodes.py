"""Playing a policy, with the same starts and noise whatever the policy is."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from apic_baselines._budgets import check_recorded
from apic_baselines._evaluation.actors import Actor, NeedsWholeBatch, Takes
from apic_baselines._evaluation.policies import fitted
from apic_baselines._evaluation.recording import Episode, Recording
from apic_baselines._evaluation.seeds import evaluation_seeds, owner
from apic_baselines._evaluation.snapshots import Snapshot
from apic_baselines._evaluation.wrapped import SingleEnv, Wrapper, play_wrapped, wrapped_env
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


def prepared(policy: Any, task: Task, wrappers: Sequence[Wrapper]) -> Actor:
    """Whatever a user calls a policy, as an `Actor` that suits the wrapped env."""
    with contextlib.closing(wrapped_env(task, wrappers)) as env:
        return fitted(policy, task, env)


def try_out(policy: Any, task: Task, wrappers: Sequence[Wrapper]) -> None:
    """Play one episode, so that a policy which cannot act fails before any long work.

    Its memory is put back afterwards. If that cannot be done, the policy is not called.
    """
    actor, before = prepared(policy, task, wrappers), Snapshot(policy, *wrappers)
    if before.is_complete or actor.allows_batches():
        single = SingleEnv(task, wrappers)
        with contextlib.closing(single), contextlib.suppress(NeedsWholeBatch):
            single.play(actor, 0, None)
        before.restore()


def play(
    policy: Any,
    task: Task,
    seeds: range,
    progress: bool | str = False,
    wrappers: Sequence[Wrapper] = (),
    starts: np.ndarray | None = None,
) -> Iterator[Recording]:
    """Play the episode of each env seed, in batches. `progress` may be the label of its bar.

    The policy is `prepared`, or has a `predict` that takes a batch and keeps no memory.
    """
    actor = policy
    if not isinstance(policy, Actor):
        actor = Actor(policy, (task.action_size,), Takes.BATCH, is_stateless=True)
    n_particles, dimension = task.shape
    each = n_particles * dimension * max(n_particles, task.n_steps)
    width = int(np.clip(_NUMBERS // each, 1, 1024))
    label = progress if isinstance(progress, str) else "playing"
    total = len(seeds) * task.n_steps
    with (
        Progress(label, bool(progress), total) as bar,
        contextlib.closing(SingleEnv(task, wrappers)) as single,
    ):
        for begin in range(0, len(seeds), width):
            some, played = seeds[begin : begin + width], list[Episode]()
            while rest := some[len(played) :]:
                x = None if starts is None else starts[begin + len(played) : begin + width]
                if single.is_needed(actor):
                    with contextlib.suppress(NeedsWholeBatch):
                        played.append(single.play(actor, rest[0], None if x is None else x[0]))
                        bar.update(task.n_steps)
                    continue
                counted = bar.done
                if wrappers or actor.needs_whole_batch():
                    batch = play_wrapped(actor, task, rest, x, wrappers, bar.update)
                else:
                    batch = _play_batch(actor, task, rest, x, bar)
                if actor.undo_memory():
                    bar.update(counted - bar.done)  # These episodes are played again, one by one.
                else:
                    played += batch
            yield Recording.of(task, some, played)


def _play_batch(
    actor: Actor, task: Task, seeds: range, starts: np.ndarray | None, bar: Progress
) -> list[Episode]:
    batch, state = Episodes(task, len(seeds)), None
    batch.reset(seeds=seeds, positions=starts)
    observations, totals, actions = [batch.observe()], [batch.totals.T.copy()], []
    for k in range(task.n_steps):
        running = ~batch.ended
        if not running.any():
            bar.update(batch.count * (task.n_steps - k))
            break
        obs, is_start = observations[-1].copy(), np.full(batch.count, k == 0)
        action, state = actor.act_on_batch(obs, state, is_start)
        if action.shape[1:] != (task.action_size,):
            raise ValueError(
                f"the policy must return actions of shape ({task.action_size},), but returns "
                f"shape {action.shape[1:]}: choose the task that it was made for"
            )
        actions.append(np.where(running[:, None], action, 0))
        batch.step(actions[-1])
        observations.append(batch.observe())
        totals.append(batch.totals.T.copy())
        bar.update(batch.count)
    return list(map(Episode, *(np.stack(steps, 1) for steps in (observations, actions, totals))))
