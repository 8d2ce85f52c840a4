"""Importance sampling under several guides at once.

A path drawn from a mixture of proposals q_j, in shares α_j, has the weight exp(−β·S), where

    S = Σ q(x[k])·dt + Ψ + (1/β)·log Σ_j α_j·q_j(path)/p(path)

and p is the law of uncontrolled paths. Whatever one proposal covers counts once, and in full.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp, ndtri

from apic_baselines._optimum.guides.base import (
    Guide,
    law_of,
    path_noise,
    situation,
    start_batches,
    trial_width,
)
from apic_baselines._optimum.guides.tracking import is_dense
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import Batch, Step, Values, noise_scale, simulate
from apic_gym._interface.xla import kernel, on_device

ENOUGH = 30  # The least effective sample size at which a standard error means anything.
# A proposal's variance, over the noise's. Below, single precision loses the kick. Above, where the
# cost-to-go bends down, a wider proposal wastes its paths.
_VARIANCES = 1e-4, 1.5
_RIDGE = 1e-3  # Keeps the fit of the gain regular where all paths have diverged.


class Proposal(eqx.Module):
    """A guide, with the noise narrowed as the optimal paths' is: by √(1 − gain·dt).

    Without that, the weights of even a perfect guide vary, and the more so in many dimensions.

    Attributes:
        narrow: the noise's factor at each step: a matrix, or on a large task a number.
        widen: its inverse.
        log_volume: the logarithm of its determinant.
    """

    guide: Guide
    narrow: np.ndarray
    widen: np.ndarray
    log_volume: np.ndarray


@np.errstate(all="ignore")
def proposal(model: Model, guide: Guide, rng: np.random.Generator) -> Proposal:
    """Find the guide's mean gain at each step, from how it answers nudges along its own paths."""
    task, dense, guide = model.task, is_dense(model), on_device(guide)
    width = trial_width(task)
    # A matrix needs several responses for each of its rows.
    batches = 1 + (64 + 3 * model.size) // width if dense else 1
    chunks = [
        _responses(model.device_task, guide, model.batch(model.starts(rng, width)), new_key(rng))
        for _ in range(batches)
    ]
    y, u = (np.concatenate(each, -1, dtype=float) for each in zip(*chunks, strict=True))
    sound = np.isfinite(y + u).all(1, keepdims=True)
    y, u = np.where(sound, y, 0), np.where(sound, u, 0)
    if dense:
        slope = np.linalg.solve(y @ y.mT + _RIDGE * np.eye(model.size), y @ u.mT)
        variances, axes = np.linalg.eigh(np.eye(model.size) + np.nan_to_num(slope + slope.mT) / 2)
    else:
        slope = np.sum(y * u, (1, 2)) / (np.sum(y**2, (1, 2)) + _RIDGE)
        variances, axes = np.outer(1 + slope, np.ones(model.size)), None
    widths = np.sqrt(np.clip(np.nan_to_num(variances, nan=1), *_VARIANCES))
    if axes is None:
        narrow, widen = widths[:, 0], 1 / widths[:, 0]
    else:
        narrow, widen = ((axes * widths[:, None] ** power) @ axes.mT for power in (1, -1))
    return on_device(Proposal(guide, narrow, widen, np.log(widths).sum(1)))


@dataclasses.dataclass(frozen=True)
class SampledValues:
    """F at E starts, from the same number of paths at each.

    Attributes:
        values: F.
        stderrs: its standard errors.
        sizes: the effective sample sizes.
        shortfalls: how much too high F may be, where few paths carry the weight.
    """

    values: np.ndarray
    stderrs: np.ndarray
    sizes: np.ndarray
    shortfalls: np.ndarray


@np.errstate(all="ignore")
def estimate(costs: np.ndarray, beta: float) -> SampledValues:
    """From the S (E, P) of each start's paths."""
    least, count = costs.min(1), costs.shape[1]
    excess = beta * (costs - least[:, None])
    weights = np.exp(-excess)
    sizes = weights.sum(1) ** 2 / np.sum(weights**2, 1)
    variances = np.maximum(1 / sizes - 1 / count, 0)
    # The logarithm of a mean is biased by half its relative variance.
    values = least - (np.log(weights.mean(1)) + variances / 2) / beta
    # If log-weights are normal with spread s, F lies s²/2β below their centre, seen or not.
    # Only the heavy end matters, so s is read from the gaps between its quantiles.
    levels = [0.01, 0.1, 0.3]
    quantiles = np.quantile(np.minimum(excess, 1e30), levels, axis=1, method="lower")
    spread = np.max(np.diff(quantiles, axis=0) / np.diff(ndtri(levels))[:, None], 0)
    shortfalls = np.where(sizes < min(ENOUGH, count / 10), (spread**2 / 2 + spread + 1) / beta, 0)
    return SampledValues(
        np.where(np.isfinite(least), values, np.inf), np.sqrt(variances) / beta, sizes, shortfalls
    )


class Draws(NamedTuple):
    """The S (E, P) of P paths from each of E starts, and the index (P,) of each one's proposal."""

    costs: np.ndarray
    sources: np.ndarray


class Actions(NamedTuple):
    """The S of paths from one proposal: as part of the mixture, and if it were alone."""

    mixed: np.ndarray
    alone: np.ndarray


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Proposals, and the share of the paths that each one draws."""

    model: Model
    proposals: Sequence[Proposal]
    shares: Sequence[float]

    def estimate(self, starts: np.ndarray, paths: int, rng: np.random.Generator) -> SampledValues:
        """F at each start (E, N·d), from about `paths` paths."""
        return estimate(self.sample(starts, paths, rng).costs, self.model.task.beta)

    def sample(self, starts: np.ndarray, paths: int, rng: np.random.Generator) -> Draws:
        """About `paths` paths from each start."""
        counts = np.ceil(paths * np.divide(self.shares, sum(self.shares))).astype(int)
        exact = dataclasses.replace(self, shares=counts.tolist())
        costs = [
            exact.costs(source, np.repeat(starts, count, 0), rng).mixed.reshape(len(starts), -1)
            for source, count in zip(self.proposals, counts, strict=True)
        ]
        return Draws(np.concatenate(costs, 1), np.repeat(np.arange(len(counts)), counts))

    @np.errstate(all="ignore")
    def costs(self, source: Proposal, starts: np.ndarray, rng: np.random.Generator) -> Actions:
        """Draw a path from each start under `source`."""
        model, rows = self.model, []
        for x in start_batches(model, starts):
            path, cost, own = _draw(model.device_task, source, x, new_key(rng))
            others = (
                own if p is source else _log_ratio(model.device_task, p, path)
                for p in self.proposals
            )
            rows.append(np.array([cost, own, *others], float))
        cost, own, *ratios = np.concatenate(rows, 1)[:, : len(starts)]
        shares = np.divide(self.shares, sum(self.shares))[:, None]
        mixed = logsumexp(np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf), 0, shares)
        sound = np.isfinite(cost + own)
        mixed, own = (
            np.where(sound, cost + ratio / model.task.beta, np.inf) for ratio in (mixed, own)
        )
        return Actions(mixed, own)


def _times(matrix: Array, v: Batch) -> Batch:
    return jnp.dot(matrix, v.reshape(-1, v.shape[-1]), precision="highest").reshape(v.shape)


def _step_ratio(source: Proposal, k: Array, kick: Batch, noise: Batch) -> Values:
    """log q/p of a step that departs from the drift by `kick`, in units of the noise."""
    return jnp.sum((kick - noise) * (kick + noise), (0, 1)) / 2 - source.log_volume[k]


class _Response(NamedTuple):
    """How a nudge changes where a step lands, and u·dt, in units of the noise: each (n, N·d, B)."""

    landing: Array
    control: Array


class _Trace(NamedTuple):
    """A path, as another proposal needs it: each (n, N, d, B), with kicks in units of the noise."""

    x: Array
    drift: Array
    kicks: Array


@kernel()
def _responses(task: Task, guide: Guide, x: Batch, words: Array) -> _Response:
    scale = noise_scale(task)

    def record(step: Step) -> _Response:
        here = situation(task, step.k, step.x, step.drift)
        nudged = situation(task, step.k, step.x + scale * step.noise)
        changes = nudged.landing - here.landing, task.dt * (guide(step.k, nudged) - step.control)
        return _Response(*(change.reshape(-1, x.shape[-1]) / scale for change in changes))

    noise = path_noise(task, words, x.shape[-1])
    return simulate(task, law_of(task, guide), x, noise, record=record).records


@kernel()
def _draw(task: Task, source: Proposal, x: Batch, words: Array) -> tuple[_Trace, Values, Values]:
    """Paths, what they cost without their work, and the logarithm of q/p."""
    noise, push = path_noise(task, words, x.shape[-1]), task.dt / noise_scale(task)

    def record(step: Step) -> tuple[_Trace, Values]:
        kick = push * step.control + step.noise
        return _Trace(step.x, step.drift, kick), _step_ratio(source, step.k, kick, noise[step.k])

    paths = simulate(
        task,
        law_of(task, source.guide),
        x,
        lambda k: _times(source.narrow[k], noise[k]),
        charge=lambda step: step.costs.running_cost,
        record=record,
    )
    trace, ratios = paths.records
    return trace, paths.cost, ratios.sum(0)


@kernel()
def _log_ratio(task: Task, source: Proposal, trace: _Trace) -> Values:
    """The logarithm of q/p, for paths that another proposal drew."""
    law, push = law_of(task, source.guide), task.dt / noise_scale(task)

    def ratio(inputs: tuple[Array, _Trace]) -> Values:
        k, (x, drift, kick) = inputs
        noise = _times(source.widen[k], kick - push * law(k, x, drift))
        return _step_ratio(source, k, kick, noise)

    return jax.lax.map(ratio, (jnp.arange(task.n_steps), trace)).sum(0)
