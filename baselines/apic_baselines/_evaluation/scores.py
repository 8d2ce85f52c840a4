"""Scoring a policy."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from apic_baselines._budgets import check_scoring_budget
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue import zero
from apic_baselines._evaluation.actors import decision_time
from apic_baselines._evaluation.episodes import make_actor, play, scored_starts
from apic_baselines._evaluation.intervals import Estimate, adjusted_mean, mean
from apic_baselines._evaluation.regret import (
    Regret,
    disproof_message,
    is_disproved,
    optimum_upper_bound,
    regret,
    regret_kind,
)
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._evaluation.wrapped import Wrapper
from apic_baselines._optimum.api import scoring_optima, scoring_optimum
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landscapes import mean_optimum
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.policies import matched_counterpart
from apic_baselines._optimum.result import Optimum, reference
from apic_gym import Task, fixed_landscape, load_task
from apic_gym._interface import TaskInfo, TaskSource, checks, observations, on_device, periodic


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A policy's score over a set of episodes, as returned by `evaluate`.

    Attributes:
        costs: each episode's cost.
        mean: the mean of `costs`.
        stderr: the standard error of `mean` (infinite after one episode).
        work: the mean work, which is thermodynamic for a `PotentialControl`, and else Σ|u|²·dt.
        distance: the mean final distance to the target, as the root mean square over particles.
        decision_time: the median seconds for a decision on one observation, along an episode.
        clipped: the fraction of simulator steps in which a force reached `max_control`.
    """

    costs: np.ndarray = dataclasses.field(repr=False)
    mean: float
    stderr: float
    work: float
    distance: float
    decision_time: float
    clipped: float
    _task: Task = dataclasses.field(repr=False)
    _variates: np.ndarray = dataclasses.field(repr=False)
    _optimum: Optimum | None = dataclasses.field(repr=False)
    # The episodes' start positions. They are kept only for a task with random landscapes.
    _starts: np.ndarray | None = dataclasses.field(repr=False, default=None)

    @functools.cached_property
    def optima(self) -> np.ndarray:
        """The optimum that `regret` refers to, for each episode's own landscape."""
        if self._starts is None:
            return np.full(len(self.costs), reference(self._reference).value)
        optima, indices = self._landscape_optima
        is_exact = self._reference.exact is not None
        return np.array([(reference(each) if is_exact else each).value for each in optima])[indices]

    @functools.cached_property
    def regret(self) -> Regret:
        """The mean cost relative to the optimal cost, with a 95% interval.

        That is the exact optimum where it is known, and otherwise the lower bound or a bracket. The
        first access computes it, unless it ships with the package or was passed to `evaluate`. A
        cost clearly below the bound shows that the bound is wrong. That gives a warning, and a
        regret that is a difference and is marked `disproved`.
        """
        task = self._task
        cost = adjusted_cost(self)
        optimum = self._reference
        if is_disproved(task, optimum, upper_bound_from_score(self)):
            warnings.warn(
                disproof_message("the policy", cost.value, optimum), RuntimeWarning, stacklevel=3
            )
            difference = regret(
                cost, dataclasses.replace(optimum, doubt=0.0, exact=None), "difference"
            )
            return dataclasses.replace(difference, reliable=False, disproved=True)
        # A negative ratio means nothing, even if there are too few episodes to disprove the bound.
        return regret(cost, optimum, regret_kind(task, optimum) if cost.value > 0 else "difference")

    @functools.cached_property
    def _reference(self) -> Optimum:
        """The optimum that `regret` refers to: the one given to `evaluate`, or the task's own.

        On a task with random landscapes, the task's own is the mean over the landscapes played.
        """
        if self._optimum or self._starts is None:
            return self._optimum or scoring_optimum(self._task)
        return mean_optimum(self._landscape_optima[0])

    @functools.cached_property
    def _landscape_optima(self) -> tuple[list[Optimum], np.ndarray]:
        """The optima of the distinct landscapes played, and each episode's index into that list."""
        assert self._starts is not None
        pinned = self._starts[:, -TaskInfo(self._task).n_pinned :]
        _, first_episodes, indices = np.unique(
            pinned, return_index=True, return_inverse=True, axis=0
        )
        tasks = [fixed_landscape(self._task, x) for x in self._starts[first_episodes]]
        needs_exact = self._optimum is None or self._optimum.exact is not None
        needs_exact |= not TaskInfo(self._task).is_matched  # Such a task has no quicker bound.
        return scoring_optima(tasks, exact=needs_exact), indices.ravel()

    @property
    def _landscape_adjusted_costs(self) -> np.ndarray:
        """The costs, corrected for how easy each episode's random arrangement of wells was.

        Each episode's own optimum is subtracted from its cost, and the reference optimum is
        added. On a task without random wells, the costs are returned unchanged.
        """
        if self._starts is None:
            return self.costs
        return self.costs - self.optima + reference(self._reference).value


def evaluate(
    policy: Any,
    task: TaskSource,
    episodes: int = 100,
    seed: int = 0,
    *,
    progress: bool | str = False,
    optimum: Optimum | float | None = None,
    wrappers: Sequence[Wrapper] = (),
    seen: bool = False,
    action_repeat: int | None = None,
) -> Evaluation:
    """Score a policy on a task. For one seed, all policies get the same starts and noise.

    Episode i is that of `env.reset(seed=seed·2³² + i)`, so train on env seeds from 2³¹ to 2³² − 1.
    If the task places its wells at random, the episodes cycle through 32 arrangements of the wells
    (landscapes) that are held out from training.

    Args:
        policy: a function from an observation to an action, or anything with `predict`, as in
            Stable-Baselines3. It may keep memory: it then plays one episode after another, and its
            `reset()`, if it has one, is called before each.
        task: a task, a preset, a Gymnasium id or a task file.
        episodes: how many episodes to play.
        seed: determines the starts and the noise.
        progress: whether to show a progress bar, or its label.
        optimum: what `regret` refers to, as an `Optimum` or as a lower bound without error.
            By default it is a preset's reference optimum, and `optimal_cost(task)` for other tasks.
        wrappers: the wrappers that the policy was trained under, innermost first, as functions from
            an env to a wrapped env. The cost is always that of the unwrapped env.
        seen: play the first 32 of the task's training `landscapes`, in place of the held-out ones.
        action_repeat: the number of simulator steps for which the env holds each action. By default
            it is the policy's attribute `action_repeat`, or else the repeat of the env that a
            Stable-Baselines3 model was trained on, or else 1.
    """
    task, seeds = load_task(task), evaluation_seeds(seed, episodes)
    check_scoring_budget(task, episodes)
    if optimum is not None and not isinstance(optimum, Optimum):
        optimum = Optimum(checks.number("optimum", optimum), 0.0, reliable=True, method="given")
    actor = make_actor(policy, task, wrappers, action_repeat)
    starts = scored_starts(task, seeds, seen)
    label = "evaluating" if progress is True else progress
    parts = []
    for played in play(actor, task, seeds, label, wrappers, starts):
        final_positions = observations.coordinates(played.observations[:, -1]).copy()
        clipped = np.sum(np.abs(played.actions).max(2) >= 1, 1) / played.lengths
        clipped *= TaskInfo(task).is_scaled_force
        parts.append((played.costs, played.work, played.variates, final_positions, clipped))
        timing_observations = played.observations[0, : played.lengths[0] : actor.action_repeat]
    costs, work, variates, final_positions, clipped = map(np.concatenate, zip(*parts, strict=True))

    if isinstance(policy, Controller) and policy._is_expert:
        warn_of_clipping(task, float(clipped.mean()))
    if isinstance(policy, Controller) and policy._may_backfire:
        _warn_if_worse_than_idle(task, costs, seeds, starts)
    return Evaluation(
        costs=costs,
        mean=float(costs.mean()),
        stderr=mean(costs).stderr,
        work=float(work.mean()),
        distance=float(goal_distances(task, final_positions).mean()),
        decision_time=decision_time(actor, observations.visible(task, timing_observations)),
        clipped=float(clipped.mean()),
        _task=task,
        _variates=variates,
        _optimum=optimum,
        _starts=starts,
    )


def adjusted_cost(score: Evaluation) -> Estimate:
    """Estimate the policy's mean cost, using the control variate Σ u·ξ to reduce the variance."""
    return adjusted_mean(score._landscape_adjusted_costs, score._variates)


def cost_over_bound(
    policy: Any, task: TaskSource, episodes: int, seed: int = 0, seen: bool = False
) -> float:
    """Return the policy's mean cost over the lower bound F, which is how suite v1 scores it."""
    score = evaluate(policy, task, episodes, seed, seen=seen)
    return adjusted_cost(score).value / score._reference.value


def upper_bound_from_score(score: Evaluation) -> float:
    """Return a high-confidence upper bound on the task's true optimum, from a policy's episodes."""
    return optimum_upper_bound(score._task, score._landscape_adjusted_costs, score._variates)


def warn_of_clipping(task: Task, share: float) -> None:
    """Warn that `max_control` clipped an expert controller in the fraction `share` of decisions.

    An expert is a controller that should reach the optimum if its controls are not clipped.
    Nothing happens if `share` is zero.
    """
    if share:
        percent = float(f"{100 * share:.2g}")
        warnings.warn(
            f"max_control = {task.max_control:g} clipped the expert in {percent:g}% of its "
            "decisions. The optimum assumes no limit, so raise max_control to reach it",
            RuntimeWarning,
            stacklevel=3,
        )


def _warn_if_worse_than_idle(
    task: Task, costs: np.ndarray, seeds: range, starts: np.ndarray | None
) -> None:
    """Warn if a controller's episodes cost clearly more than the same ones without control."""
    idle = np.concatenate(
        [each.costs for each in play(zero.build(task, 0), task, seeds, starts=starts)]
    )
    excess = mean(costs - idle)
    if (excess.low if len(costs) > 1 else excess.value) > 1e-3 * abs(idle.mean()):
        warnings.warn(
            f"this controller does worse than no control here, at a cost of {costs.mean():.4g} "
            f"against {idle.mean():.4g}: use optimal",
            RuntimeWarning,
            stacklevel=3,
        )


def goal_distances(task: Task, x: np.ndarray) -> np.ndarray:
    """Return the distance to the goal, as an RMS over particles, for each row of x (episodes, N·d).

    The goal is the task's built-in target or stopping region, if it has one. Otherwise it is the
    minimum of the terminal cost Ψ, and directions in which Ψ is flat are ignored.
    """
    model = Model(matched_counterpart(task))
    if (declared := TaskInfo(task).goal_distances(on_device(model.batch(x)))) is not None:
        return np.asarray(declared)
    quadratic = regulator(model)  # It holds a quadratic approximation of Ψ about its minimum.
    offset = periodic.minimum_image(x - quadratic.target, model.periods)
    offset = offset if quadratic.axes is None else offset @ quadratic.axes
    # A curvature this far below the largest is rounding error, so that direction counts as flat.
    is_curved = quadratic.curvature >= 1e-4 * quadratic.curvature.max()
    return np.sqrt(np.sum(offset[:, is_curved] ** 2, 1) / task.shape[0])
