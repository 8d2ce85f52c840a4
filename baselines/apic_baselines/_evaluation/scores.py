"""Scoring a policy."""

import dataclasses
import functools
import time
import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from apic_baselines._controllers.base import Controller
from apic_baselines._evaluation.episodes import batches, decider, play
from apic_baselines._evaluation.regret import Regret, regret
from apic_baselines._guides.regulator import regulator
from apic_baselines._model import Model
from apic_baselines._optimum.api import optimal_cost
from apic_baselines._optimum.result import Optimum
from apic_gym import Task, load_task
from apic_gym._compile import on_device
from apic_gym._files.loading import TaskSource
from apic_gym._parts.base import terms
from apic_gym._parts.targets import Goal, squared_misses


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A policy's score.

    Attributes:
        costs: each episode's cost.
        mean: their mean.
        stderr: its standard error (infinite after one episode).
        work: the mean work.
        distance: the mean distance left to the target, as the root mean square over particles.
        decision_time: seconds for `predict` on one observation, the median along an episode.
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

    @functools.cached_property
    def regret(self) -> Regret:
        """Cost over the optimum. The first use computes the optimum, unless one was given."""
        task = self._task
        optimum = self._optimum or optimal_cost(task)
        # The thermal cost 2γD of a coordinate, or without noise, what a start can cost.
        scale = 2 * task.control_weight * task.diffusion
        if not scale:
            model = Model(task)
            scale = (
                1e-4 * np.abs(model.terminal(model.starts(np.random.default_rng(0), 16))[0]).mean()
            )
        return regret(self.costs, self._variates, optimum, max(scale, 1e-30))


def evaluate(
    policy: Any,
    task: TaskSource,
    episodes: int = 100,
    seed: int = 0,
    *,
    progress: bool | str = False,
    optimum: Optimum | None = None,
) -> Evaluation:
    """Score anything with `predict`. For one seed, all policies meet the same starts and noise.

    Args:
        policy: its `predict` takes a batch of observations, as in Stable-Baselines3.
        task: a task, a preset or a task file.
        episodes: how many to play.
        seed: of the starts and the noise.
        progress: whether to show a progress bar, or its label.
        optimum: what `regret` refers to, in place of `optimal_cost(task)`.
    """
    task = load_task(task)
    girsanov = task.control_weight * np.sqrt(2 * task.diffusion * task.dt) * task.max_control
    parts: list[tuple[np.ndarray, ...]] = []
    sample, clipped = [], 0
    label = progress if isinstance(progress, str) else "evaluating"
    with tqdm(desc=label, unit="step", disable=not progress, leave=False) as bar:
        for batch in batches(task, episodes, seed):
            bar.total = episodes * task.n_steps
            variates = np.zeros(batch.count)
            for action, noise in play(policy, batch):
                variates += girsanov * np.sum(action * noise, 1)
                clipped += int(np.sum(np.abs(action).max(1) >= 1))
                if not parts:
                    sample.append(batch.observe()[:1].copy())
                bar.update(batch.count)
            ends = batch.observe()[:, :-1]
            parts.append((batch.totals[1:].sum(0), batch.totals[0], variates, ends))
    costs, work, variates, ends = map(np.concatenate, zip(*parts, strict=True))

    share = clipped / (episodes * task.n_steps)
    if isinstance(policy, Controller) and policy._is_expert:
        warn_of_clipping(task, share)
    return Evaluation(
        costs=costs,
        mean=float(costs.mean()),
        stderr=float(costs.std(ddof=1) / np.sqrt(episodes)) if episodes > 1 else np.inf,
        work=float(work.mean()),
        distance=float(_distances(task, ends).mean()),
        decision_time=_decision_time(policy, sample[:-1] or sample),
        clipped=share,
        _task=task,
        _variates=variates,
        _optimum=optimum,
    )


def warn_of_clipping(task: Task, share: float) -> None:
    """Warn if `max_control` clipped an expert, in this share of its decisions."""
    if share:
        warnings.warn(
            f"max_control = {task.max_control:g} clipped the expert in {100 * share:.2g}% of its "
            "decisions. The optimum knows no such limit, so raise max_control to reach it",
            RuntimeWarning,
            stacklevel=3,
        )


def _distances(task: Task, x: np.ndarray) -> np.ndarray:
    """From a built-in target, or else from the minimum of Ψ along the directions that Ψ minds."""
    model, parts = Model(task), [part for _, part in terms(task.terminal_cost)]
    if len(parts) == 1 and isinstance(parts[0], Goal):
        return np.sqrt(np.asarray(squared_misses(parts[0], on_device(model.batch(x)))))
    quadratic = regulator(model)
    offset = (
        x - quadratic.target if quadratic.axes is None else (x - quadratic.target) @ quadratic.axes
    )
    minded = quadratic.curvature >= 1e-4 * quadratic.curvature.max()
    return np.sqrt(np.sum(offset[:, minded] ** 2, 1) / task.shape[0])


def _decision_time(policy: Any, observations: list[np.ndarray]) -> float:
    seconds = []
    for i in np.linspace(0, len(observations) - 1, 7).astype(int):
        decide, begin = decider(policy), time.perf_counter()
        decide(observations[i])
        seconds.append(time.perf_counter() - begin)
    return float(np.median(seconds))
