"""Playing a policy's episodes, and asking the oracle what each of their steps lost.

The loss of a step is its advantage, Q*(x, a) − V*(x) in units of cost. The losses of an episode add
up, on average, to its cost minus the optimum. Unlike the costs, they hold almost no luck.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._apps.diagnosis import critics
from apic_baselines._apps.diagnosis.report import CriticCheck, Diagnosis
from apic_baselines._budgets import check_recorded
from apic_baselines._evaluation.episodes import make_actor, play, scored_starts
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._evaluation.wrapped import Wrapper
from apic_baselines._optimum.unsuited import Unsuited
from apic_baselines._oracle.api import oracle
from apic_baselines._oracle.base import Oracle
from apic_baselines._oracle.landscapes import split_by_landscape
from apic_gym import Task, load_task
from apic_gym._interface import Progress, TaskInfo, TaskSource, observations

# With an oracle that estimates, so many episodes are examined at the start of so many intervals.
# That makes the 256 states for which it takes a few minutes.
_ESTIMATED_EPISODES, _ESTIMATED_INTERVALS = 32, 8


class _Played(NamedTuple):
    """E episodes at T + 1 of their steps, of which the last is the horizon.

    Attributes:
        observations: (E, T + 1, size).
        actions: at each step but the last, (E, T, m).
        paid: the cost so far, (E, T + 1).
    """

    observations: np.ndarray
    actions: np.ndarray
    paid: np.ndarray


class _Judged(NamedTuple):
    """The oracle's answers at the start of each interval of some episodes, each (E, T, …)."""

    cost_to_go: np.ndarray
    is_reliable: np.ndarray
    losses: np.ndarray
    actions: np.ndarray


def diagnose(
    policy: Any,
    task: TaskSource,
    episodes: int = 256,
    seed: int = 0,
    *,
    critic: Callable[[np.ndarray], Any] | None = None,
    discount: float = 1.0,
    wrappers: Sequence[Wrapper] = (),
    action_repeat: int | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Find when and where a policy loses cost against the optimum, and check its critic.

    The episodes are those that `evaluate` plays. If the task's `oracle` is not exact, only 32 of
    them are examined, at eight times, and that takes a few minutes.

    Args:
        policy, task, episodes, seed, wrappers, action_repeat: as for `evaluate`.
        critic: a function from a batch of the env's observations to their values, which are
            expected returns and so minus costs. By default it is the policy's own critic, if that
            is `jax-ppo`, `jax-td3`, or Stable-Baselines3's PPO, A2C, TD3, DDPG or DQN.
        discount: the discount of `critic`, for each decision.
        progress: whether to show progress. By default it is shown only on a terminal.
    """
    task, seeds = load_task(task), evaluation_seeds(seed, episodes)
    if episodes < 2:
        raise ValueError("episodes must be at least 2, to give the loss an error")
    if not task.feedback:
        raise Unsuited(
            "without feedback no step has a loss of its own, since the best action depends on all "
            "earlier ones: use evaluate, or compare the actions with those of the policy optimal"
        )
    check_recorded(task, episodes)
    actor = make_actor(policy, task, wrappers, action_repeat)
    try:
        reader = (
            critics.from_policy(policy, task, bool(wrappers))
            if critic is None
            else critics.from_function(critic, discount)
        )
        note = reader.note
    except Unsuited as reason:
        reader, note = None, f"No critic is shown, because {reason}."
    starts = scored_starts(task, seeds, seen=False)
    batches = [
        (each.observations, each.actions, each.totals[..., 1:].sum(2))
        for each in play(actor, task, seeds, bool(progress), wrappers, starts)
    ]
    whole = _Played(*map(np.concatenate, zip(*batches, strict=True)))
    predicted = reader and _predictions(reader, whole)  # A faulty critic fails before the oracle.

    truth, steps = oracle(task, seed, progress=progress), np.arange(task.n_steps + 1)
    if not truth.is_exact:
        whole = _Played(*(each[:_ESTIMATED_EPISODES] for each in whole))
        steps = np.unique(
            np.linspace(0, task.n_steps, _ESTIMATED_INTERVALS + 1).round().astype(int)
        )
    played = _Played(
        whole.observations[:, steps], whole.actions[:, steps[:-1]], whole.paid[:, steps]
    )
    judged = _judge_by_landscape(truth, task, played, progress)
    is_running = steps[:-1] < observations.steps_taken(played.observations[:, -1:], task.n_steps)
    lost = np.pad(judged.losses.cumsum(1), [(0, 0), (1, 0)])

    check = None
    if reader and predicted is not None:
        if reader.discount == 1:
            own, optimal = judged.cost_to_go + lost[:, -1:] - lost[:, :-1], judged.cost_to_go
        else:
            own = _discounted_costs(whole.paid, reader.discount, actor.action_repeat)[:, steps[:-1]]
            optimal = None
            note = f"The critic's discount is {reader.discount:g}, and the optimum has none. {note}"
        predicted = predicted[: len(own), steps[:-1]] * is_running
        check = CriticCheck(predicted, own, optimal, reader.discount)
    return Diagnosis(
        times=task.dt * steps,
        lost=lost.mean(0),
        stderr=lost.std(0, ddof=1) / np.sqrt(len(lost)),
        optimum=float(judged.cost_to_go[:, 0].mean()),
        against="exact" if truth.is_exact else "bound",
        reliable=float(judged.is_reliable[is_running].mean()),
        positions=observations.positions(played.observations, task.shape),
        is_running=is_running,
        losses=judged.losses,
        actions=played.actions,
        optimal_actions=judged.actions,
        critic=check,
        critic_note=note.strip(),
        _task=task,
    )


def _judge_by_landscape(
    truth: Oracle, task: Task, played: _Played, progress: bool | None
) -> _Judged:
    """Judge the episodes one random landscape at a time, so that each oracle is built only once."""
    if not TaskInfo(task).n_pinned:
        with Progress("asking the oracle", progress, often_brief=True):
            return _judge(truth, played)
    groups = [indices for indices, _ in split_by_landscape(task, played.observations[:, 0])]
    with Progress("asking the oracles", progress, len(groups), "landscape") as bar:
        parts = [_judge(truth, _Played(*(a[each] for a in played))) for each in bar.each(groups)]
    order = np.concatenate(groups).argsort()
    return _Judged(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))


def _judge(truth: Oracle, played: _Played) -> _Judged:
    """Return the oracle's answers, and the loss in each interval.

    The loss is the advantage where the oracle gives that precisely. Elsewhere it is the cost paid
    plus the change of the cost-to-go, which has the same mean but includes the episode's luck.
    """
    obs = played.observations[:, :-1]
    value, _, is_reliable = truth.cost_to_go(obs)
    losses = np.diff(played.paid) + np.diff(value, append=0)
    if truth.is_exact:
        after = truth.cost_to_go(obs, played.actions)
        losses = np.where(is_reliable & after.reliable, after.value - value, losses)
    return _Judged(value, is_reliable, losses, truth.action(obs).reshape(played.actions.shape))


def _predictions(reader: critics.CriticReader, played: _Played) -> np.ndarray:
    obs, actions = (
        a.reshape(-1, a.shape[-1]) for a in (played.observations[:, :-1], played.actions)
    )
    return reader.cost_to_go(obs, actions).reshape(played.actions.shape[:2]).astype(float)


def _discounted_costs(paid: np.ndarray, discount: float, repeat: int) -> np.ndarray:
    """Return the discounted cost from each step on, (E, n), for decisions of `repeat` steps."""
    n = paid.shape[1] - 1
    to_go = np.zeros(paid.shape)
    for k in reversed(range(n)):
        later = min(k + repeat, n)
        to_go[:, k] = paid[:, later] - paid[:, k] + discount * to_go[:, later]
    return to_go[:, :-1]
