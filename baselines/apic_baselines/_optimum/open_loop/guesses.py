"""The protocols from which the search for the best one starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.exact.base import typical_paths
from apic_baselines._optimum.guides.base import Guide
from apic_baselines._optimum.plans import SEGMENTS, random_plans, search_plans
from apic_baselines._optimum.policies import PlanPolicy, Policy, idle_policy
from apic_baselines._optimum.problem import Problem
from apic_gym._interface import TaskInfo

_EVOLVED, _RANDOM = 2, 3  # The guesses from the evolutionary search, and the random ones.
_REPLAYS = 64  # The episodes of a feedback law whose actions are tried without feedback.


class Guesses(NamedTuple):
    """Where the search begins.

    Attributes:
        plans: relaxed plans, each (n, w).
        scale: the size of a typical action.
        positions: flat positions that the best protocol is likely to keep among, (P, N·d).
        replays: the actions of some episodes under a feedback law, as relaxed plans. Most depend on
            their own noise, so the search keeps those that do best without it.
    """

    plans: list[np.ndarray]
    scale: float
    positions: np.ndarray
    replays: list[np.ndarray]


def first_guesses(problem: Problem, feedback_law: Callable[[], Guide | Policy | None]) -> Guesses:
    """Return the obvious protocol, the best rough plans, random ones, and a feedback law's."""
    model, task, rng = problem.model, problem.model.task, problem.rng
    info, n = TaskInfo(task), task.n_steps
    segments = np.arange(n) * SEGMENTS // n
    evolved = search_plans(model, rng)
    obvious = np.tile(idle_policy(model).action, (n, 1))
    if actuator := info.potential_control:
        obvious = actuator._ramp(n)
    scale = float(np.sqrt(np.mean(evolved.plans[0] ** 2))) if info.is_scaled_force else 1.0
    scale = float(np.clip(scale, 2.0**-48, 1))  # The rough search tries no smaller forces.
    random = scale / 2 * random_plans(rng, (_RANDOM, *evolved.plans.shape[1:]))
    scores = np.concatenate([evolved.plans[:_EVOLVED], random])[:, segments]
    plans = [_relaxed(problem, each) for each in (obvious, *info.action_set.from_scores(scores))]
    replays = []
    # In one coordinate there are few routes, and finding a feedback law takes longer than the rest.
    # One that sets an energy mostly follows the noise, which a protocol cannot imitate.
    if model.size > 1 and not actuator and (law := feedback_law()) is not None:
        _, controls, _ = typical_paths(problem, law)
        if isinstance(law, Guide):
            controls = np.clip(controls[..., model.driven] / task.max_control, -1, 1)
        played = _relaxed(problem, controls)
        plans.append(played.mean(0))
        replays = list(played[:_REPLAYS])
    paths = [typical_paths(problem, PlanPolicy(obvious)).paths, evolved.paths]
    return Guesses(plans, scale, np.concatenate(paths).reshape(-1, model.size), replays)


def _relaxed(problem: Problem, actions: np.ndarray) -> np.ndarray:
    """Return actions (…, m) in their relaxed form, which gives each discrete choice a weight."""
    n_choices = TaskInfo(problem.model.task).action_set.n_choices
    return np.eye(n_choices)[actions[..., 0].astype(int)] if n_choices else actions.astype(float)
