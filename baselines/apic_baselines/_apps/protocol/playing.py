"""Recording the expert."""

import warnings

import numpy as np

from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, as_rollout, play
from apic_baselines._evaluation.regret import ceiling, disproof, is_disproved, withdrawn
from apic_baselines._evaluation.scores import warn_of_clipping
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._optimum.result import Optimum
from apic_gym import Task

_AMPLE = 2.0**40  # Times max_control. A power of two changes no digit of a control.


def unclipped(task: Task) -> Task:
    """With a `max_control` that no control reaches."""
    return task.replace(max_control=_AMPLE * task.max_control)


def roomy(task: Task, played: Rollout) -> Task:
    """With a `max_control` under which these episodes can be played again."""
    peak = float(np.abs(played.controls).max())
    return task if peak < task.max_control else task.replace(max_control=float(f"{2 * peak:.1g}"))


def play_expert(
    task: Task, episodes: int, seed: int, optimum: Optimum, effort: float
) -> tuple[Rollout, Optimum]:
    """Play, and warn if `max_control` got in the way. Returns the optimum as it then stands."""
    expert, seeds = make_policy("apic", task, seed, effort=effort), evaluation_seeds(seed, episodes)
    recordings = list(play(expert, task, seeds, "the expert"))
    played = as_rollout(recordings)
    clipped = np.abs(played.controls).max((2, 3)) >= np.float32(task.max_control)
    warn_of_clipping(task, float(clipped.sum() / played.lengths.sum()))
    variates = np.concatenate([each.variates for each in recordings])
    if is_disproved(task, optimum, ceiling(task, played.costs, variates)):
        optimum = withdrawn(optimum, disproof("the expert", played.costs.mean(), optimum))
        warnings.warn(optimum.reason, RuntimeWarning, stacklevel=2)
    return played, optimum
