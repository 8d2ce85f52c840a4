"""Proposals: guides with their noise narrowed as the optimal paths' is, and paths under them.

Kicks are in units of the noise here, so an uncontrolled one is standard normal. Under a proposal q,

    kick = u·dt/√(2·D·dt) + widths·ξ

and a path has the action S = Σ q(x[k])·dt + Ψ + (1/β)·log q/p, where p is the uncontrolled law.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, law_of, path_noise, situation, trial_width
from apic_baselines._optimum.guides.tracking import is_dense
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Steering,
    Step,
    Values,
    admitted,
    advance,
    is_running,
    kick_for,
    noise_scale,
    simulate,
    space_of,
)
from apic_gym._interface.xla import kernel, on_device

# A proposal's variance, over the noise's. Below, single precision loses the kick. Above, where the
# cost-to-go bends down, a wider proposal wastes its paths.
VARIANCES = 1e-4, 1.5
_RIDGE = 1e-3  # Keeps the fit of the gain regular where all paths have diverged.


class Narrowing(NamedTuple):
    """A factor for the noise of each step, the same at all positions.

    Attributes:
        narrow: a matrix, or on a large task a number.
        widen: its inverse.
        log_volume: the logarithm of its determinant.
    """

    narrow: np.ndarray
    widen: np.ndarray
    log_volume: np.ndarray


class Proposal(eqx.Module):
    """A guide, with the widths that it gives itself or with a `narrowing`.

    Without either, the weights of even a perfect guide vary, and the more so in many dimensions.
    """

    guide: Guide
    narrowing: Narrowing | None = None


class Trace(NamedTuple):
    """Paths, as another proposal needs them: each (n, N, d, B)."""

    x: Array
    drift: Array
    kicks: Array


class Drawn(NamedTuple):
    """Paths under a proposal.

    Attributes:
        noise: each kick less its mean, (n, N, d, B).
        log_widths: the guide's, (n, N, d, B).
        cost: without the work.
        log_ratio: log q/p.
    """

    trace: Trace
    noise: Array
    log_widths: Array
    end: Batch
    cost: Values
    log_ratio: Values


def steering_of(task: Task, guide: Guide) -> Callable[[Array, Batch, Batch], Steering]:
    """The guide with its widths, as `simulate` takes it."""
    return lambda k, x, drift: guide.steering(k, situation(task, k, x, drift))


def mean_kick(task: Task, control: Batch) -> Batch:
    """u·dt, in units of the noise."""
    return control * (task.dt / noise_scale(task))


def draw(task: Task, source: Proposal, x: Batch, words: Array) -> Drawn:
    """A path from each start."""
    white, narrowing = path_noise(task, words, x.shape[-1]), source.narrowing

    def record(step: Step) -> tuple[Trace, Batch, Batch, Values]:
        kick = mean_kick(task, step.control) + step.noise
        ratio = _step_ratio(task, source, step.k, step.x, kick, white[step.k], step.log_widths)
        return Trace(step.x, step.drift, kick), step.noise, step.log_widths, ratio

    paths = simulate(
        task,
        steering_of(task, source.guide),
        x,
        white if narrowing is None else lambda k: _times(narrowing.narrow[k], white[k]),
        charge=lambda step: step.costs.running_cost,
        record=record,
    )
    trace, noise, log_widths, ratios = paths.records
    return Drawn(trace, noise, log_widths, paths.end, paths.cost, ratios.sum(0))


draw_batch = kernel()(draw)


def log_ratio(task: Task, source: Proposal, trace: Trace) -> Values:
    """log q/p, for paths that another proposal drew."""

    def ratio(inputs: tuple[Array, Trace]) -> Values:
        k, (x, drift, kick) = inputs
        control, log_widths = steering_of(task, source.guide)(k, x, drift)
        white = (kick - mean_kick(task, control)) * jnp.exp(-log_widths)
        if source.narrowing is not None:
            white = _times(source.narrowing.widen[k], white)
        return _step_ratio(task, source, k, x, kick, white, log_widths)

    return jax.lax.map(ratio, (jnp.arange(task.n_steps), trace)).sum(0)


def _step_ratio(
    task: Task, source: Proposal, k: Array, x: Batch, kick: Batch, white: Batch, log_widths: Batch
) -> Values:
    ratio = admitted(task, k, x, (kick - white) * (kick + white) / 2 - log_widths).sum((0, 1))
    if source.narrowing is None:
        return ratio
    return ratio - is_running(task, k, x) * source.narrowing.log_volume[k]


def _times(matrix: Array, v: Batch) -> Batch:
    return jnp.dot(matrix, v.reshape(-1, v.shape[-1]), precision="highest").reshape(v.shape)


@np.errstate(all="ignore")
def narrowed(model: Model, guide: Guide, rng: np.random.Generator) -> Proposal:
    """Narrow by √(1 − gain·dt), with the mean gain by which the guide answers nudges."""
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
    y, u = (np.where(sound & model.driven[:, None], each, 0) for each in (y, u))
    if dense:
        slope = np.linalg.solve(y @ y.mT + _RIDGE * np.eye(model.size), y @ u.mT)
        variances, axes = np.linalg.eigh(np.eye(model.size) + np.nan_to_num(slope + slope.mT) / 2)
    else:
        slope = np.sum(y * u, (1, 2)) / (np.sum(y**2, (1, 2)) + _RIDGE)
        variances, axes = np.outer(1 + slope, np.ones(task.action_size)), None
    widths = np.sqrt(np.clip(np.nan_to_num(variances, nan=1), *VARIANCES))
    if axes is None:
        narrow, widen = widths[:, 0], 1 / widths[:, 0]
    else:
        narrow, widen = ((axes * widths[:, None] ** power) @ axes.mT for power in (1, -1))
    return on_device(Proposal(guide, Narrowing(narrow, widen, np.log(widths).sum(1))))


class _Response(NamedTuple):
    """How a nudge changes where a step lands, and u·dt, as kicks over the noise: (n, N·d, B)."""

    landing: Array
    control: Array


@kernel()
def _responses(task: Task, guide: Guide, x: Batch, words: Array) -> _Response:
    scale = noise_scale(task)

    def record(step: Step) -> _Response:
        here = situation(task, step.k, step.x, step.drift)
        nudged = situation(task, step.k, advance(task, 0.0, step.x, scale * step.noise, 0 * step.x))
        moved = kick_for(task, step.x, space_of(task).nearest(nudged.landing - here.landing))
        steered = admitted(task, step.k, step.x, guide(step.k, nudged) - step.control)
        changes = moved, task.dt * steered
        return _Response(*(change.reshape(-1, x.shape[-1]) / scale for change in changes))

    noise = path_noise(task, words, x.shape[-1])
    return simulate(task, law_of(task, guide), x, noise, record=record).records
