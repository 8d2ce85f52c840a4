"""Record episodes of the expert, which is the task's near-optimal controller."""

import warnings

import numpy as np

from apic_baselines._controllers.registry import expert_name, make_policy
from apic_baselines._evaluation.episodes import Rollout, as_rollout, play
from apic_baselines._evaluation.regret import (
    disproof_message,
    is_disproved,
    mark_unreliable,
    optimum_upper_bound,
)
from apic_baselines._evaluation.scores import warn_of_clipping
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._optimum.result import Optimum
from apic_gym import Task

# Multiplies `max_control`. With a power of two, rescaling the actions adds no rounding error.
_UNCLIPPED_FACTOR = 2.0**40


def without_control_limit(task: Task) -> Task:
    """Return the task with a `max_control` so large that no control is clipped."""
    return task.replace(max_control=_UNCLIPPED_FACTOR * task.max_control)


def with_sufficient_control_limit(task: Task, played: Rollout) -> Task:
    """Return the task with a `max_control` large enough to replay these episodes unclipped.

    If the limit has to be raised, it becomes about twice the largest control in the episodes.
    """
    peak = float(np.abs(played.controls).max())
    return task if peak < task.max_control else task.replace(max_control=float(f"{2 * peak:.1g}"))


def play_expert(
    task: Task, episodes: int, seed: int, optimum: Optimum, effort: float
) -> tuple[Rollout, Optimum]:
    """Run the task's near-optimal controller, and return its episodes and the checked optimum.

    This warns if `max_control` clipped the controls. No policy can beat the true optimal cost, so
    if the episodes cost clearly less than `optimum`, this warns and returns it marked as
    unreliable. `effort` multiplies the solver's budget.
    """
    expert = make_policy(expert_name(task), task, seed, effort=effort)
    seeds = evaluation_seeds(seed, episodes)
    recordings = list(play(expert, task, seeds, "the expert"))
    played = as_rollout(recordings)
    if expert_name(task) == "apic":  # On another task, the optimum respects the limit.
        clipped = np.abs(played.controls).max((2, 3)) >= np.float32(task.max_control)
        warn_of_clipping(task, float(clipped.sum() / played.lengths.sum()))
    # These zero-mean control variates reduce the variance of the estimated cost.
    variates = np.concatenate([each.variates for each in recordings])
    if is_disproved(task, optimum, optimum_upper_bound(task, played.costs, variates)):
        optimum = mark_unreliable(
            optimum, disproof_message("the expert", played.costs.mean(), optimum)
        )
        warnings.warn(optimum.reason, RuntimeWarning, stacklevel=2)
    return played, optimum
