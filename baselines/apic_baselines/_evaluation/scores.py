"""Scoring a policy."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from apic_baselines._budgets import check_scored
from apic_baselines._controllers.base import Controller
from apic_baselines._evaluation.actors import decision_time
from apic_baselines._evaluation.episodes import play, prepared, scored_starts
from apic_baselines._evaluation.intervals import Estimate, adjusted_mean, mean
from apic_baselines._evaluation.regret import (
    Regret,
    ceiling,
    disproof,
    is_disproved,
    regret,
    regret_kind,
)
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._evaluation.wrapped import Wrapper
from apic_baselines._optimum.api import scoring_optima, scoring_optimum
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.landscapes import mean_optimum
from apic_baselines._optimum.model import Model, nearest
from apic_baselines._optimum.result import Optimum
from apic_gym import Task, fixed_landscape, load_task
from apic_gym._interface import count_pinned, distances
from apic_gym._interface.support import TaskSource, checks
from apic_gym._interface.xla import on_device


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A policy's score.

    Attributes:
        costs: each episode's cost.
        mean: their mean.
        stderr: its standard error (infinite after one episode).
        work: the mean work.
        distance: the mean distance left to the target, as the root mean square over particles.
        decision_time: seconds for a decision on one observation, the median along an episode.
        clipped: the share of decisions in which a coordinate reached `max_control`.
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
    _starts: np.ndarray | None = dataclasses.field(repr=False, default=None)  # With landscapes.

    @functools.cached_property
    def optima(self) -> np.ndarray:
        """The optimum on each episode's landscape. They are all alike, unless episodes draw it."""
        if self._starts is None:
            return np.full(len(self.costs), self._reference.value)
        optima, turns = self._landscapes
        return np.array([each.value for each in optima])[turns]

    @functools.cached_property
    def regret(self) -> Regret:
        """Cost over the optimum. The first use computes that, unless it is shipped or was given."""
        task, cost, optimum = self._task, adjusted_cost(self), self._reference
        if is_disproved(task, optimum, optimum_ceiling(self)):
            warnings.warn(disproof("the policy", cost.value, optimum), RuntimeWarning, stacklevel=3)
            below = regret(cost, dataclasses.replace(optimum, doubt=0.0), "difference")
            return dataclasses.replace(below, reliable=False, disproved=True)
        # A negative ratio means nothing, even if there are too few episodes to disprove the bound.
        return regret(cost, optimum, regret_kind(task, optimum) if cost.value > 0 else "difference")

    @functools.cached_property
    def _reference(self) -> Optimum:
        if self._optimum or self._starts is None:
            return self._optimum or scoring_optimum(self._task)
        return mean_optimum(self._landscapes[0])

    @functools.cached_property
    def _landscapes(self) -> tuple[list[Optimum], np.ndarray]:
        """The optimum of each landscape that was played, and which one each episode had."""
        assert self._starts is not None
        pinned = self._starts[:, -count_pinned(self._task) :]
        _, firsts, turns = np.unique(pinned, True, True, axis=0)
        tasks = [fixed_landscape(self._task, x) for x in self._starts[firsts]]
        return scoring_optima(tasks), turns.ravel()

    @property
    def _levelled(self) -> np.ndarray:
        """The costs, with each landscape's own optimum exchanged for their mean."""
        return (
            self.costs if self._starts is None else self.costs - self.optima + self._reference.value
        )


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
) -> Evaluation:
    """Score a policy. For one seed, all policies meet the same starts and noise.

    Episode i is that of `env.reset(seed=seed·2³² + i)`, so train on env seeds from 2³¹ to 2³² − 1.
    If episodes draw their landscapes, they take turns on 32 that no training meets.

    Args:
        policy: a function from an observation to an action, or anything with `predict`, as in
            Stable-Baselines3. It may keep memory: it then plays one episode after another, and its
            `reset()`, if it has one, is called before each.
        task: a task, a preset, a Gymnasium id or a task file.
        episodes: how many to play.
        seed: of the starts and the noise.
        progress: whether to show a progress bar, or its label.
        optimum: what `regret` refers to, as an `Optimum` or as a number that is taken to be exact.
            By default it is a preset's reference optimum, and `optimal_cost(task)` for other tasks.
        wrappers: those that the policy was trained under, innermost first, as functions from an env
            to a wrapped env. The cost is always that of the env itself.
        seen: play the first 32 of the task's training `landscapes`, in place of those held out.
    """
    task, seeds = load_task(task), evaluation_seeds(seed, episodes)
    check_scored(task, episodes)
    if optimum is not None and not isinstance(optimum, Optimum):
        optimum = Optimum(checks.number("optimum", optimum), 0.0, reliable=True, method="given")
    acting, starts = prepared(policy, task, wrappers), scored_starts(task, seeds, seen)
    parts, label = [], "evaluating" if progress is True else progress
    for played in play(acting, task, seeds, label, wrappers, starts):
        ends = played.observations[:, -1, :-1].copy()
        clipped = np.sum(np.abs(played.actions).max(2) >= 1, 1) / played.lengths
        parts.append((played.costs, played.work, played.variates, ends, clipped))
        observed = played.observations[0, : played.lengths[0]]
    costs, work, variates, ends, clipped = map(np.concatenate, zip(*parts, strict=True))

    if isinstance(policy, Controller) and policy._is_expert:
        warn_of_clipping(task, float(clipped.mean()))
    return Evaluation(
        costs=costs,
        mean=float(costs.mean()),
        stderr=mean(costs).stderr,
        work=float(work.mean()),
        distance=float(goal_distances(task, ends).mean()),
        decision_time=decision_time(acting, observed),
        clipped=float(clipped.mean()),
        _task=task,
        _variates=variates,
        _optimum=optimum,
        _starts=starts,
    )


def adjusted_cost(score: Evaluation) -> Estimate:
    """The mean cost, after the control variate."""
    return adjusted_mean(score._levelled, score._variates)


def optimum_ceiling(score: Evaluation) -> float:
    """What the task's true optimum cannot exceed, given this score."""
    return ceiling(score._task, score._levelled, score._variates)


def warn_of_clipping(task: Task, share: float) -> None:
    """Warn if `max_control` clipped an expert, in this share of its decisions."""
    if share:
        percent = float(f"{100 * share:.2g}")
        warnings.warn(
            f"max_control = {task.max_control:g} clipped the expert in {percent:g}% of its "
            "decisions. The optimum knows no such limit, so raise max_control to reach it",
            RuntimeWarning,
            stacklevel=3,
        )


def goal_distances(task: Task, x: np.ndarray) -> np.ndarray:
    """From a built-in target or stop, or else from Ψ's minimum, along the directions it minds."""
    model = Model(task)
    for goal in filter(None, (task.terminal_cost, task.stop)):
        if (declared := distances(goal, on_device(model.batch(x)))) is not None:
            return np.asarray(declared)
    quadratic = regulator(model)
    offset = nearest(x - quadratic.target, model.periods)
    offset = offset if quadratic.axes is None else offset @ quadratic.axes
    # A curvature this much below the largest is rounding.
    minded = quadratic.curvature >= 1e-4 * quadratic.curvature.max()
    return np.sqrt(np.sum(offset[:, minded] ** 2, 1) / task.shape[0])
