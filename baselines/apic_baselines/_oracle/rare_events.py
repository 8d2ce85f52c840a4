"""The probability that the uncontrolled system reaches a region, and the paths on which it does.

Give a task no cost but a large penalty for not stopping. Its lower bound F is then −(log p)/β, for
the probability p of stopping without control, and its optimal control makes that event typical.
Paths are drawn under that control, and their importance weights undo it.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._budgets import check_recorded, checked_effort
from apic_baselines._optimum import choice
from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.doubts import Doubt
from apic_baselines._optimum.guides.base import Uncontrolled, start_batches
from apic_baselines._optimum.guides.proposal import Proposal, draw_batch, narrowed_proposal
from apic_baselines._optimum.methods.grid.settings import GridSettings
from apic_baselines._optimum.methods.sampling.weights import effective_sample_sizes, estimate
from apic_baselines._optimum.model import Model, new_key, one_blas_thread
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import Solution
from apic_baselines._optimum.settings import Settings
from apic_gym import Force, Landmarks, Part, Task, load_task
from apic_gym._interface import (
    Batch,
    Progress,
    TaskInfo,
    TaskSource,
    Values,
    checks,
    fields,
    format_number,
    on_device,
)

# The penalties to try, in units of 1/β. The optimal paths all stop if the penalty exceeds −log p by
# `_PENALTY_MARGIN`. A larger penalty than needed makes the solver slower.
_PENALTIES = 50.0, 200.0, 700.0
_PENALTY_MARGIN = 7.0
_TRIAL_PATHS = 2048  # They rank the proposals.
_TARGET_ERROR, _RELIABLE_ERROR = 0.005, 0.02  # Relative to the probability.
_MOST_COORDINATES = 2e8  # Over all steps and paths. Simulating them takes some twenty seconds.
# The mean control of the reweighted paths is the best one to sample under, though not the cheapest.
_SETTINGS = Settings(grid=GridSettings(poor_guide=np.inf))


class Probability(NamedTuple):
    """The probability of an event.

    Attributes:
        error: how far `value` may be off: three standard errors, plus estimated systematic errors.
        reliable: whether that error is within 2% of the value.
    """

    value: float
    error: float
    reliable: bool

    def __str__(self) -> str:
        text = f"{format_number(self.value, 4)} ± {format_number(self.error, 1)}"
        return text if self.reliable else f"{text}, NOT RELIABLE"


@dataclasses.dataclass(frozen=True)
class TransitionPaths:
    """Controlled paths, with weights under which they are uncontrolled paths that stop.

    The weighted mean of any quantity estimates its mean over the uncontrolled paths that stop by
    the horizon. For example, `weights @ lengths * task.dt` is their mean duration.

    Attributes:
        positions: x, (episodes, n + 1, N, d). After a path stops, its last positions repeat.
        lengths: the number of steps that each path took.
        weights: they add up to 1. A path that did not stop has the weight 0.
        effective_sample_size: 1/Σw². The paths are worth about this many independent ones.
    """

    positions: np.ndarray = dataclasses.field(repr=False)
    lengths: np.ndarray = dataclasses.field(repr=False)
    weights: np.ndarray = dataclasses.field(repr=False)
    effective_sample_size: float


def hitting_probability(
    task: TaskSource,
    seed: int = 0,
    *,
    target: Any = None,
    progress: bool | None = None,
    effort: float = 1.0,
) -> Probability:
    """Compute the probability that a path without control stops by the horizon, however rare.

    The task's costs and its `max_control` play no part. As in the env, a path stops only if a step
    ends in the stopping region.

    Args:
        task: a task with noise and a `stop`, or such a preset or task file.
        seed: the seed of the sampled paths.
        target: a region, or a function from positions to a boolean. Only the paths that stop in it
            count. With a stop at both A and B, the target B gives the committor.
        progress: whether to show progress. By default it is shown only on a terminal.
        effort: 1 or more. The computation may take this many times as long, to narrow its error.
    """
    with one_blas_thread(), Progress("the probability", progress) as bar:
        sampler = _Sampler(task, seed, target, effort, bar)
        size = sampler.model.task.n_steps * max(sampler.model.size, 4)
        costs = np.empty(0)
        while True:
            bar.note(f"sampling, {len(costs)} paths so far")
            batches = sampler.draw(sampler.proposal, max(len(costs), _TRIAL_PATHS))
            costs = np.concatenate([costs, *(each for _, each in batches)])
            value, error = _probability(costs)
            if (
                error <= _TARGET_ERROR / effort**0.5
                or 2 * len(costs) * size > effort * _MOST_COORDINATES
            ):
                break
    error += sampler.doubt(value)
    return Probability(value, error * value if value else np.inf, bool(error <= _RELIABLE_ERROR))


def transition_paths(
    task: TaskSource,
    episodes: int = 1024,
    seed: int = 0,
    *,
    target: Any = None,
    progress: bool | None = None,
    effort: float = 1.0,
) -> TransitionPaths:
    """Sample the paths on which the uncontrolled system stops by the horizon, however rare.

    The paths are steered into the stopping region, and their weights remove the effect of that.
    The other arguments are those of `hitting_probability`.
    """
    task, episodes = load_task(task), checks.count("episodes", episodes)
    check_recorded(task, episodes)
    with one_blas_thread(), Progress("the transition paths", progress) as bar:
        sampler = _Sampler(task, seed, target, effort, bar)
        batches = sampler.draw(sampler.proposal, episodes, keeps_paths=True)
        x, costs = (np.concatenate(each)[:episodes] for each in zip(*batches, strict=True))
    if not np.isfinite(costs).any():
        raise ValueError("no sampled path stopped: check the stop, or use more episodes")
    weights = np.exp(costs.min() - costs)
    has_stopped = sampler.model.stops(x[:, 1:].reshape(episodes, task.n_steps, -1))
    lengths = np.where(has_stopped.any(1), has_stopped.argmax(1) + 1, task.n_steps)
    size = effective_sample_sizes(costs[None], 1.0).item()
    return TransitionPaths(x, lengths, weights / weights.sum(), size)


class _Penalty(Part):
    """A terminal cost of `size` outside any of the `regions`, and of 0 within all of them."""

    regions: tuple[Part, ...]
    size: float

    def __call__(self, x: Array) -> Array:
        return self._values(x[..., None])[0]

    def _values(self, x: Batch) -> Values:
        is_inside = jnp.stack([fields.values(each, x) > 0 for each in self.regions]).all(0)
        return jnp.where(is_inside, 0, self.size).astype(x.dtype)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        marks = fields.landmarks(self.regions[-1], near)
        return marks._replace(heights=np.full_like(marks.heights, -self.size))


class _Sampler:
    """The best proposal that the solver finds for an event, and paths drawn from it."""

    def __init__(self, task: TaskSource, seed: int, target: Any, effort: float, bar: Progress):
        task, effort = _checked(load_task(task)), checked_effort(effort)
        self._rng = np.random.default_rng(checks.count("seed", seed, 0))
        # Binding the target as a stop checks it, and adapts it to the task's space.
        regions: Any = task.stop, *([] if target is None else [_as_region(task, target)])
        for penalty in _PENALTIES:
            cost = _Penalty(tuple(map(fields.as_part, regions)), penalty / task.beta)
            self.model = Model(task.replace(running_cost=None, terminal_cost=cost))
            problem = Problem(self.model, self._rng, bar.note, effort)
            self._solution: Solution = choice.solve(problem, settings=_SETTINGS)
            if task.beta * self._solution.value < penalty - _PENALTY_MARGIN:
                break
        guide = self._solution.guide
        proposals = [on_device(Proposal(each)) for each in (Uncontrolled(), guide)]
        proposals.append(narrowed_proposal(self.model, guide, self._rng))
        self.proposal = max(proposals, key=self._quality)

    def draw(
        self, proposal: Proposal, count: int, keeps_paths: bool = False
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Draw at least `count` paths. Yield batches of their positions and −log(weight)."""
        model = self.model

        def draw_one(job: tuple[Batch, np.ndarray]) -> tuple[Any, np.ndarray]:
            drawn = jax.device_get(draw_batch(model.device_task, proposal, *job))
            counts = (drawn.cost == 0) & np.isfinite(drawn.log_ratio)
            x = (
                np.moveaxis(np.concatenate([drawn.trace.x, drawn.end[None]]), -1, 0)
                if keeps_paths
                else None
            )
            return x, np.where(counts, drawn.log_ratio.astype(float), np.inf)

        starts = start_batches(model, model.starts(self._rng, count))
        return iter(parallel_map(draw_one, [(x, new_key(self._rng)) for x in starts]))

    def doubt(self, probability: float) -> float:
        """Return the relative error from routes that the sampled paths may have missed.

        The solver has its own estimate of −log(probability), from other paths or from a grid. With
        a random start, that is a mean of logarithms, which gives only a lower limit.
        """
        task, found = self.model.task, self._solution
        kinds = Doubt.MISSED_ROUTES, Doubt.SMALL_TARGET, Doubt.SMALL_BOX
        missed = task.beta * sum(found.doubts.get(kind, 0) for kind in kinds)
        shortfall = -np.log(max(probability, 1e-300)) - task.beta * (found.value + found.error)
        return float(np.expm1(min(missed + max(shortfall, 0), 700)))

    def _quality(self, proposal: Proposal) -> float:
        costs = np.concatenate([each for _, each in self.draw(proposal, _TRIAL_PATHS)])
        return effective_sample_sizes(costs[None], 1.0).item() if np.isfinite(costs).any() else 0.0


def _probability(costs: np.ndarray) -> tuple[float, float]:
    """Return the mean of the weights exp(−costs), and its relative error."""
    if not np.isfinite(costs).any():
        return 0.0, np.inf
    mean = float(np.exp(-costs.min()) * np.exp(costs.min() - costs).mean())
    stderr = estimate(costs[None], 1.0).stderrs.item()
    tail = estimate(costs[None, np.isfinite(costs)], 1.0).tail_biases.item()
    # If all weights are equal, a share of 3/count may still have been missed by chance.
    return min(mean, 1.0), 3 * stderr + float(np.nan_to_num(tail, nan=np.inf)) + 3 / len(costs)


def _checked(task: Task) -> Task:
    if task.stop is None:
        raise ValueError("the task has no stop: give it the region to reach, as `stop`")
    task = task.replace(actuator=Force(), control_weight=task.control_weight or 1.0)
    if not TaskInfo(task).is_matched:
        raise ValueError(
            "rare events are sampled by steering the noise of `diffusion`, and ambient noise "
            "cannot be steered: drive every noisy coordinate, and give it its own mobility"
        )
    if not task.diffusion:
        raise ValueError("without noise nothing is left to chance: give the task a diffusion")
    if TaskInfo(task).n_pinned:
        raise ValueError("each episode has another landscape: choose one with fixed_landscape")
    return task


def _as_region(task: Task, target: Any) -> Any:
    if not callable(target):
        raise TypeError("target must be a region, or a function from positions (N, d) to a boolean")
    return task.replace(stop=target).stop
