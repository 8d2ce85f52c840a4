"""Compute a protocol's physical observables: its energy balance and the chance of arriving."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from apic_baselines._controllers.registry import expert_name, make_policy
from apic_baselines._evaluation.episodes import Rollout, as_rollout, play
from apic_baselines._evaluation.intervals import Estimate
from apic_baselines._evaluation.scores import goal_distances
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._evaluation.thermodynamics import Thermodynamics, balance
from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import TaskInfo, fields

_MAX_EPISODES = 1000  # Enough to estimate a probability to 3 percentage points.
_MIN_EPISODES = 30
_MAX_COORDINATES = 20_000_000  # Over all steps and episodes. Simulating this many takes seconds.
# An episode arrives if its final distance from the target is at most this fraction of the initial
# one. Between two basins, that is well beyond the barrier.
_ARRIVAL_FRACTION = 0.25


class ProtocolStatistics(NamedTuple):
    """Statistics of the near-optimal policy over many episodes.

    Attributes:
        episodes: the number of episodes.
        energies: their work, heat and entropy.
        arrival: the probability of arriving, or None if the task has no stop and no terminal cost.
        radius: an episode arrives if it ends within this distance of the target. None if arriving
            means reaching the stopping region, or if `arrival` is None.
    """

    episodes: int
    energies: Thermodynamics
    arrival: Estimate | None
    radius: float | None


def estimate_statistics(task: Task, seed: int, effort: float) -> ProtocolStatistics:
    """Record the energy balance of many episodes, and estimate the probability of arrival.

    An episode arrives if it reaches the task's stopping region or, if there is none, ends within a
    quarter of the mean initial distance from the target. With neither a stopping region nor a
    terminal cost, the probability is None.

    The episodes run under the solver's feedback law (the controller `guide`). The controller `apic`
    only refines that law's controls, and is far slower.
    """
    info = TaskInfo(task)
    is_random = info.has_noise or callable(task.start)
    affordable = _MAX_COORDINATES // (task.n_steps * task.shape[0] * task.shape[1])
    count = int(np.clip(affordable, _MIN_EPISODES, _MAX_EPISODES)) if is_random else 1
    name = "guide" if expert_name(task) == "apic" else "optimal"
    guide, ends = make_policy(name, task, seed, effort=effort), []

    def rollouts() -> Iterator[Rollout]:
        for recording in play(guide, task, evaluation_seeds(seed, count), "the work and the heat"):
            played = as_rollout([recording])
            ends.append(played.positions[:, [0, -1]].reshape(len(played.costs), 2, -1))
            yield played

    energies = balance(task, rollouts())
    first, last = np.concatenate(ends).swapaxes(0, 1)
    if task.stop is not None:
        return ProtocolStatistics(
            count, energies, _estimate_probability(Model(task).stops(last)), None
        )
    # A trap's final energy is a goal of its own, so a terminal cost beside it is no target.
    if info.potential_control or not [*fields.terms(task.terminal_cost)]:
        return ProtocolStatistics(count, energies, None, None)
    # If the particles start at the target, the task is to hold them there. The length scale is then
    # the spread of free diffusion over the horizon.
    spread = np.sqrt(2 * info.diffusions.max() * task.horizon)
    scale = goal_distances(task, first).mean() or spread
    radius = float(f"{_ARRIVAL_FRACTION * scale:.2g}")
    return ProtocolStatistics(
        count, energies, _estimate_probability(goal_distances(task, last) <= radius), radius
    )


def _estimate_probability(events: np.ndarray) -> Estimate:
    """Estimate a probability from boolean outcomes, with Wilson's 95% confidence interval.

    Unlike the normal approximation, that interval stays valid near 0 and 1. A single outcome gives
    no interval.
    """
    fraction = float(events.mean())
    count = len(events)
    if count == 1:
        return Estimate(fraction)
    low, high = binomtest(int(events.sum()), count).proportion_ci(method="wilson")
    return Estimate(fraction, float(low), float(high), (fraction * (1 - fraction) / count) ** 0.5)
