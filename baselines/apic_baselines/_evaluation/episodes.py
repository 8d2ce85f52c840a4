"""Running a policy for many episodes. The starts and the noise depend only on the seeds."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from apic_baselines._budgets import check_recorded
from apic_baselines._evaluation.action_repeat import HeldPolicy, resolve_action_repeat
from apic_baselines._evaluation.actors import Actor, InputKind, NeedsWholeBatch
from apic_baselines._evaluation.policies import adapt_policy
from apic_baselines._evaluation.recording import Episode, Recording
from apic_baselines._evaluation.seeds import base_seed, evaluation_seeds
from apic_baselines._evaluation.snapshots import Snapshot
from apic_baselines._evaluation.wrapped import SingleEnv, Wrapper, play_wrapped, wrapped_env
from apic_baselines._optimum.landscapes import scored_landscapes
from apic_gym import Task, load_task
from apic_gym._interface import Episodes, Progress, TaskInfo, TaskSource, observations

# Limits a batch's recorded positions, and its array over pairs of particles, to 64 MB each.
_MAX_BATCH_NUMBERS = 2**24


@dataclasses.dataclass(frozen=True)
class Rollout:
    """The trajectories of complete episodes, each padded to the task's n steps.

    After an episode stops early, its last positions repeat and its controls are 0.

    Attributes:
        positions: x, (episodes, n + 1, N, d).
        controls: u, (episodes, n, N, d). It is 0 on coordinates that the control does not act on.
            For an actuator that is not a force, it is the velocity that the actuator adds.
        costs: each episode's cost.
        work: each episode's work: thermodynamic for a `PotentialControl`, and else Σ|u|²·dt.
        lengths: the number of steps that each episode took.
        actions: the clipped actions, (episodes, n, m). A discrete one is its index, with m = 1.
    """

    positions: np.ndarray
    controls: np.ndarray
    costs: np.ndarray
    work: np.ndarray
    lengths: np.ndarray = None  # type: ignore[assignment]
    actions: np.ndarray = None  # type: ignore[assignment]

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
    action_repeat: int | None = None,
) -> Rollout:
    """Record every simulator step of the episodes that `evaluate` scores for the same arguments."""
    task, seeds = load_task(task), evaluation_seeds(seed, episodes)
    check_recorded(task, episodes)
    actor = make_actor(policy, task, wrappers, action_repeat)
    starts = scored_starts(task, seeds, seen)
    return as_rollout(play(actor, task, seeds, wrappers=wrappers, starts=starts))


def scored_starts(task: Task, seeds: range, seen: bool) -> np.ndarray | None:
    """Return the start positions (episodes, N, d) for scoring a task whose wells lie at random.

    The last particles of such a task are pinned: they only mark the centres of the wells and
    hills. Each episode keeps the start that its seed draws, except for those particles. They
    cycle through fixed arrangements (landscapes) that are held out from training, or through the
    training arrangements if `seen`.

    For a task without pinned particles the result is None, and `seen` raises ValueError.
    """
    n_pinned = TaskInfo(task).n_pinned
    if not TaskInfo(task).has_random_landscapes:
        if seen:
            raise ValueError("seen=True is for tasks with a new landscape in each episode")
        return None
    landscapes = scored_landscapes(task, seen)
    episode_batch = Episodes(task, len(seeds))
    episode_batch.reset(seeds=seeds)
    x = episode_batch.positions()
    # The evaluation's seed sets the landscape at which the cycle begins.
    indices = (base_seed(seeds.start) % len(landscapes) + np.arange(len(x))) % len(landscapes)
    x[:, -n_pinned:] = landscapes[indices, -n_pinned:]
    return x


def as_rollout(recordings: Iterable[Recording]) -> Rollout:
    """Concatenate recordings into a `Rollout`, which holds positions and physical controls."""
    parts = []
    for played in recordings:
        x = observations.positions(played.observations, played.task.shape)
        parts.append(
            (x, played.controls, played.costs, played.work, played.lengths, played.actions)
        )
    return Rollout(*map(np.concatenate, zip(*parts, strict=True)))


def make_actor(
    policy: Any, task: Task, wrappers: Sequence[Wrapper], action_repeat: int | None = None
) -> Actor:
    """Return an `Actor` that runs the user's policy in the task's env, under `wrappers`.

    If `action_repeat` is None, the env has the policy's own repeat.
    """
    action_repeat = resolve_action_repeat(policy, action_repeat)
    policy = policy.policy if isinstance(policy, HeldPolicy) else policy
    with contextlib.closing(wrapped_env(task, wrappers, action_repeat)) as env:
        actor = adapt_policy(policy, task, env)
    actor.action_repeat = action_repeat
    return actor


def play_trial_episode(policy: Any, task: Task, wrappers: Sequence[Wrapper]) -> None:
    """Play one trial episode, so that a broken policy fails before any long computation starts.

    The policy's internal state is restored afterwards. If the policy may have state that cannot be
    restored, the trial is skipped.
    """
    actor = make_actor(policy, task, wrappers)
    before = Snapshot(policy.policy if isinstance(policy, HeldPolicy) else policy, *wrappers)
    if before.is_complete or actor.allows_batches():
        single_env = SingleEnv(task, wrappers, actor.action_repeat)
        with contextlib.closing(single_env), contextlib.suppress(NeedsWholeBatch):
            single_env.play(actor, 0, None)
        before.restore()


def play(
    policy: Any,
    task: Task,
    seeds: range,
    progress: bool | str = False,
    wrappers: Sequence[Wrapper] = (),
    starts: np.ndarray | None = None,
) -> Iterator[Recording]:
    """Play one episode for each env seed, and yield a `Recording` for each batch of episodes.

    `policy` is an `Actor`, or a stateless object whose `predict` accepts batches. Episodes run in
    parallel if the policy and the wrappers allow it, and otherwise one after another. `starts`
    overrides the start positions, (episodes, N, d). `progress` is a flag, or the label of the
    progress bar.
    """
    actor = policy
    if not isinstance(policy, Actor):
        actor = Actor(policy, TaskInfo(task).action_set.shape, InputKind.BATCH, is_stateless=True)
        actor.action_repeat = resolve_action_repeat(policy)
    n_particles, dimension = task.shape
    numbers_per_episode = n_particles * dimension * max(n_particles, task.n_steps)
    batch_size = int(np.clip(_MAX_BATCH_NUMBERS // numbers_per_episode, 1, 1024))
    label = progress if isinstance(progress, str) else "playing"
    total = len(seeds) * task.n_steps
    with (
        Progress(label, bool(progress), total) as bar,
        contextlib.closing(SingleEnv(task, wrappers, actor.action_repeat)) as single_env,
    ):
        for begin in range(0, len(seeds), batch_size):
            batch_seeds = seeds[begin : begin + batch_size]
            played: list[Episode] = []
            while remaining := batch_seeds[len(played) :]:
                positions = (
                    None if starts is None else starts[begin + len(played) : begin + batch_size]
                )
                if single_env.is_needed(actor):
                    with contextlib.suppress(NeedsWholeBatch):
                        start = None if positions is None else positions[0]
                        played.append(single_env.play(actor, remaining[0], start))
                        bar.update(task.n_steps)
                    continue
                steps_before = bar.done
                if wrappers or actor.needs_whole_batch():
                    batch = play_wrapped(actor, task, remaining, positions, wrappers, bar.update)
                else:
                    batch = _play_batch(actor, task, remaining, positions, bar)
                if actor.restore_if_changed():
                    # The policy turned out to have memory, so replay these episodes one by one.
                    bar.update(steps_before - bar.done)
                else:
                    played += batch
            yield Recording.from_episodes(task, batch_seeds, played)


def _play_batch(
    actor: Actor, task: Task, seeds: range, starts: np.ndarray | None, bar: Progress
) -> list[Episode]:
    """Play one episode for each seed in parallel, on the batched simulator and without wrappers.

    An episode that ends early stays in the batch, so the policy always sees the same rows. Its
    further actions are ignored.
    """
    batch, state = Episodes(task, len(seeds), repeat=actor.action_repeat), None
    batch.reset(seeds=seeds, positions=starts)
    batch.keep_history(True)
    for k in range(0, task.n_steps, batch.repeat):
        running = ~batch.ended
        if not running.any():
            bar.update(batch.count * (task.n_steps - k))
            break
        action, state = actor.act_on_batch(batch.observe(), state, np.full(batch.count, k == 0))
        if action.shape[1:] != batch.action_set.shape:
            raise ValueError(
                f"the policy must return actions of shape {batch.action_set.shape}, but returns "
                f"shape {action.shape[1:]}: choose the task that it was made for"
            )
        batch.step(np.where(running[:, None], action.reshape(batch.count, -1), 0))
        bar.update(batch.count * min(batch.repeat, task.n_steps - k))
    return [Episode(*batch.record(i)) for i in range(batch.count)]
