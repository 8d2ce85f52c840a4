"""Compute a protocol's physical observables: mechanical work and the probability of arrival."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, as_rollout, play
from apic_baselines._evaluation.intervals import Estimate, mean
from apic_baselines._evaluation.scores import goal_distances
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._optimum.model import Model
from apic_gym import Choices, Force, SharedForce, Task
from apic_gym._interface import TaskInfo, dynamics, fields, on_device, periodic

_MAX_EPISODES = 1000  # Enough to estimate a probability to 3 percentage points.
_MIN_EPISODES = 30
_MAX_COORDINATES = 20_000_000  # Over all steps and episodes. Simulating this many takes seconds.
# An episode arrives if its final distance from the target is at most this fraction of the initial
# one. Between two basins, that is well beyond the barrier.
_ARRIVAL_FRACTION = 0.25


class ProtocolStatistics(NamedTuple):
    """Statistics of the near-optimal feedback law over many episodes.

    Attributes:
        episodes: the number of episodes.
        force_work: the mean mechanical work done by the control force.
        arrival: the probability of arriving, or None if the task has no stop and no terminal cost.
        radius: an episode arrives if it ends within this distance of the target. None if arriving
            means reaching the stopping region, or if `arrival` is None.
    """

    episodes: int
    force_work: Estimate
    arrival: Estimate | None
    radius: float | None


def force_work(task: Task, played: Rollout) -> np.ndarray:
    """Return the mechanical work Σ F·Δx of the control force in each episode, (episodes,).

    The force is F = η·u/√μ, for control u, friction η and mobility μ. It is constant during a step,
    so the sum is exact. If the actuator's u is a velocity, the force is η·u/μ.
    """
    is_force = isinstance(task.actuator, Force | SharedForce | Choices)
    if not TaskInfo(task).is_matched:
        # With every coordinate driven, the conversion below zeroes none of them.
        task = task.replace(actuator=Force(), driven=None, control_weight=1.0)
    model = Model(task)
    works = []
    for x, u in zip(played.positions, played.controls, strict=True):
        # This conversion divides by √μ.
        scaled = dynamics.displacement_to_kick(
            task, *(on_device(model.batch(a)) for a in (x[:-1], u))
        )
        if not is_force:  # u is a velocity.
            scaled = dynamics.displacement_to_kick(task, on_device(model.batch(x[:-1])), scaled)
        force = task.friction * np.asarray(scaled, float).reshape(model.size, -1).T
        moves = np.diff(x.reshape(len(x), -1).astype(float), axis=0)
        works.append(np.sum(force * periodic.minimum_image(moves, model.periods)))
    return np.array(works)


def estimate_statistics(task: Task, seed: int, effort: float) -> ProtocolStatistics:
    """Estimate the mean mechanical work and the probability of arrival from many episodes.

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
    guide = make_policy("guide" if info.is_matched else "optimal", task, seed, effort=effort)
    seeds = evaluation_seeds(seed, count)
    works, ends = [], []
    for recording in play(guide, task, seeds, "the chance of arriving"):
        played = as_rollout([recording])
        works.append(force_work(task, played))
        ends.append(played.positions[:, [0, -1]].reshape(len(played.costs), 2, -1))
    first, last = np.concatenate(ends).swapaxes(0, 1)
    work = mean(np.concatenate(works))
    if task.stop is not None:
        return ProtocolStatistics(count, work, _estimate_probability(Model(task).stops(last)), None)
    if not [*fields.terms(task.terminal_cost)]:
        return ProtocolStatistics(count, work, None, None)
    # If the particles start at the target, the task is to hold them there. The length scale is then
    # the spread of free diffusion over the horizon.
    spread = np.sqrt(2 * info.diffusions.max() * task.horizon)
    scale = goal_distances(task, first).mean() or spread
    radius = float(f"{_ARRIVAL_FRACTION * scale:.2g}")
    return ProtocolStatistics(
        count, work, _estimate_probability(goal_distances(task, last) <= radius), radius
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
