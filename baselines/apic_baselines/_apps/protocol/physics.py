"""What a protocol means in the laboratory: the work that its force does, and whether it arrives."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, as_rollout, play
from apic_baselines._evaluation.intervals import Estimate, mean
from apic_baselines._evaluation.scores import goal_distances
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._optimum.model import Model, nearest
from apic_gym import Task
from apic_gym._interface import kick_for, terms
from apic_gym._interface.xla import on_device

_EPISODES = 1000  # A chance is then known to 3 percentage points.
_FEWEST = 30
_NUMBERS = 20_000_000  # Coordinates over all steps and episodes, which take seconds to play.
_NEAR = 0.25  # Of the way. Between two basins, that is well beyond the barrier.


class Outlook(NamedTuple):
    """What the optimal feedback law does over many episodes.

    Attributes:
        arrival: the chance of arriving, or None if the task has nowhere to arrive.
        radius: how near the target an episode must end, or None if it must stop.
    """

    episodes: int
    force_work: Estimate
    arrival: Estimate | None
    radius: float | None


def force_work(task: Task, played: Rollout) -> np.ndarray:
    """Σ F·Δx in each episode. The force F = η·u/√μ is held for a step, so the sum is exact."""
    model, works = Model(task), []
    for x, u in zip(played.positions, played.controls, strict=True):
        scaled = kick_for(task, *(on_device(model.batch(a)) for a in (x[:-1], u)))
        force = task.friction * np.asarray(scaled, float).reshape(model.size, -1).T
        moves = np.diff(x.reshape(len(x), -1).astype(float), axis=0)
        works.append(np.sum(force * nearest(moves, model.periods)))
    return np.array(works)


def outlook(task: Task, seed: int, effort: float) -> Outlook:
    """Play the guide, which the expert only refines, since it is far quicker."""
    is_random = task.diffusion > 0 or callable(task.start)
    affordable = _NUMBERS // (task.n_steps * task.shape[0] * task.shape[1])
    count = int(np.clip(affordable, _FEWEST, _EPISODES)) if is_random else 1
    guide, seeds = make_policy("guide", task, seed, effort=effort), evaluation_seeds(seed, count)
    works, ends = [], []
    for recording in play(guide, task, seeds, "the chance of arriving"):
        played = as_rollout([recording])
        works.append(force_work(task, played))
        ends.append(played.positions[:, [0, -1]].reshape(len(played.costs), 2, -1))
    first, last = np.concatenate(ends).swapaxes(0, 1)
    work = mean(np.concatenate(works))
    if task.stop is not None:
        return Outlook(count, work, _chance(Model(task).stops(last)), None)
    if not [*terms(task.terminal_cost)]:
        return Outlook(count, work, None, None)
    # A particle that starts at its target is held there, against the spread of free diffusion.
    way = goal_distances(task, first).mean() or np.sqrt(2 * task.diffusion * task.horizon)
    radius = float(f"{_NEAR * way:.2g}")
    return Outlook(count, work, _chance(goal_distances(task, last) <= radius), radius)


def _chance(events: np.ndarray) -> Estimate:
    """With Wilson's interval, which holds near 0 and 1 too."""
    share, count = float(events.mean()), len(events)
    if count == 1:
        return Estimate(share)
    low, high = binomtest(int(events.sum()), count).proportion_ci(method="wilson")
    return Estimate(share, float(low), float(high), (share * (1 - share) / count) ** 0.5)
