"""Proposal distributions for importance sampling: a guide, together with rescaled noise.

The optimal distribution of paths usually has narrower noise than the task, so a good proposal
narrows the noise too. In this module, kicks are in units of the noise's standard deviation, so that
an uncontrolled kick is standard normal. Under a proposal,

    kick = u·dt/√(2·D·dt) + widths·ξ

A path has the path cost S = running cost + terminal cost + (1/β)·log(q/p), where q is its density
under the proposal and p is its density without control.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import (
    Guide,
    guide_inputs,
    law_of,
    path_noise,
    trial_batch_size,
)
from apic_baselines._optimum.guides.tracking import fits_dense_matrices
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    ControlWithNoise,
    Step,
    TaskInfo,
    Values,
    dynamics,
    kernel,
    on_device,
    simulate,
)

# The limits of a proposal's variance, relative to that of the task's noise. Below the lower limit,
# the noise is lost to rounding in single precision. The upper limit applies where the cost-to-go is
# concave, and a wider proposal would waste its paths.
VARIANCE_LIMITS = 1e-4, 1.5
_RIDGE = 1e-3  # Regularises the fit of the feedback gain at steps where all paths have diverged.


class Narrowing(NamedTuple):
    """A factor on the noise of sampled paths. It depends on the step, but not on the positions.

    Attributes:
        narrow: the factor at each step, (n, N·d, N·d). On a large task it is a scalar, (n,).
        widen: the inverse of that factor.
        log_volume: the logarithm of the factor's determinant, (n,).
    """

    narrow: np.ndarray
    widen: np.ndarray
    log_volume: np.ndarray


class Proposal(eqx.Module):
    """A distribution of paths: the control of the feedback law `guide`, plus rescaled noise.

    The width comes from `narrowing`, or else from the guide's own `steering`. With the task's
    unadjusted noise, the importance weights would vary even under the optimal control, and more so
    in many dimensions.
    """

    guide: Guide
    narrowing: Narrowing | None = None


class Trace(NamedTuple):
    """A record of B paths of n steps, from which their density under any proposal follows.

    Each array is (n, N, d, B). A kick is a step's control·dt plus its noise, in units of the
    standard deviation of the task's noise. If the paths begin in mid-episode, `has_begun` (n, B)
    marks the steps that count.
    """

    x: Array
    drift: Array
    kicks: Array
    has_begun: Array | None = None

    def counted(self, values: Array) -> Array:
        """Return `values`, one for each path or each step of it, with 0 before a path begins."""
        return values if self.has_begun is None else jnp.where(self.has_begun, values, 0)


class ProposalPaths(NamedTuple):
    """A batch of paths that were sampled from a proposal.

    Attributes:
        trace: the positions, the drifts and the kicks (each step's control·dt plus noise).
        noise: each kick minus its mean, (n, N, d, B).
        log_widths: the logarithms of the guide's own factors for the noise, (n, N, d, B).
        end: the final positions.
        cost: the running and terminal costs of each path, without the control cost.
        log_ratio: log(q/p), each path's log density under the proposal minus that without control.
    """

    trace: Trace
    noise: Array
    log_widths: Array
    end: Batch
    cost: Values
    log_ratio: Values


def steering_of(task: Task, guide: Guide) -> Callable[[Array, Batch, Batch], ControlWithNoise]:
    """Wrap the guide as a control law for `simulate` that also scales the noise."""
    return lambda k, x, drift: guide.steering(k, guide_inputs(task, k, x, drift))


def mean_kick(task: Task, control: Batch) -> Batch:
    """Return the control's displacement u·dt, in units of the noise's standard deviation."""
    return control * (task.dt / dynamics.noise_scale(task))


def draw(
    task: Task, proposal: Proposal, x: Batch, key_words: Array, first: Array | None = None
) -> ProposalPaths:
    """Sample one path for each start in the batch x, with the proposal's control and noise.

    The result includes each path's log density relative to the uncontrolled dynamics, which its
    importance weight needs. `key_words` is a random key from `new_key`. `first` (B,) holds the step
    at which each path begins, if that is not step 0.
    """
    white, narrowing = path_noise(task, key_words, x.shape[-1]), proposal.narrowing

    def record(step: Step) -> tuple[Trace, Batch, Batch, Values]:
        kick = mean_kick(task, step.control) + step.noise
        ratio = _step_log_ratio(
            task, proposal, step.k, step.x, kick, white[step.k], step.log_widths
        )
        return Trace(step.x, step.drift, kick), step.noise, step.log_widths, ratio

    paths = simulate(
        task,
        steering_of(task, proposal.guide),
        x,
        white if narrowing is None else lambda k: _multiply(narrowing.narrow[k], white[k]),
        step_cost=lambda step: step.costs.running_cost,
        record=record,
        first=first,
    )
    trace, noise, log_widths, ratios = paths.records
    if first is not None:
        has_begun = jnp.arange(task.n_steps)[:, None] >= first
        trace = trace._replace(
            x=jnp.where(has_begun[:, None, None], trace.x, x), has_begun=has_begun
        )
    log_ratios = trace.counted(ratios).sum(0)
    return ProposalPaths(trace, noise, log_widths, paths.end, paths.cost, log_ratios)


draw_batch = kernel()(draw)


def log_ratio(task: Task, proposal: Proposal, trace: Trace) -> Values:
    """Return log(q/p) for recorded paths, which may have been sampled from another proposal.

    Here q is a path's density under `proposal`, and p is its density without control.
    """

    def ratio(inputs: tuple[Array, Trace]) -> Values:
        k, (x, drift, kick, _) = inputs
        control, log_widths = steering_of(task, proposal.guide)(k, x, drift)
        white = (kick - mean_kick(task, control)) * jnp.exp(-log_widths)
        if proposal.narrowing is not None:
            white = _multiply(proposal.narrowing.widen[k], white)
        return _step_log_ratio(task, proposal, k, x, kick, white, log_widths)

    def ratio_if_begun(inputs: tuple[Array, Trace]) -> Values:
        _, step = inputs
        if step.has_begun is None:
            return ratio(inputs)
        return jax.lax.cond(step.has_begun.any(), ratio, lambda _: 0 * step.kicks[0, 0], inputs)

    return trace.counted(jax.lax.map(ratio_if_begun, (jnp.arange(task.n_steps), trace))).sum(0)


def _step_log_ratio(
    task: Task, proposal: Proposal, k: Array, x: Batch, kick: Batch, white: Batch, log_widths: Batch
) -> Values:
    """Return step k's term of log(q/p), the log density of the proposal over that of no control.

    `kick` is the step's control·dt plus noise, in units of the task's noise, so without control it
    is standard normal. `white` is the standard normal draw from which the proposal produces that
    kick. Undriven coordinates and stopped paths contribute nothing.
    """
    ratio = dynamics.mask_inactive(
        task, k, x, (kick - white) * (kick + white) / 2 - log_widths
    ).sum((0, 1))
    if proposal.narrowing is None:
        return ratio
    return ratio - dynamics.is_running(task, k, x) * proposal.narrowing.log_volume[k]


def _multiply(matrix: Array, v: Batch) -> Batch:
    return jnp.dot(matrix, v.reshape(-1, v.shape[-1]), precision="highest").reshape(v.shape)


@np.errstate(all="ignore")
def narrowed_proposal(model: Model, guide: Guide, rng: np.random.Generator) -> Proposal:
    """Return a proposal that follows the feedback law `guide`, with noise scaled by √(1 − K·dt).

    K is the guide's mean feedback gain at each step. It is estimated by perturbing the positions of
    sampled paths, and regressing the change of the control on the change of the step's end point.
    If the cost-to-go is quadratic and the guide is optimal, this width is the optimal one. On
    a task too large for a matrix at each step, K is a scalar.
    """
    task, dense = model.task, fits_dense_matrices(model)
    guide = on_device(guide)
    batch_size = trial_batch_size(task)
    # Fitting a gain matrix takes several samples for each of its rows.
    batches = 1 + (64 + 3 * model.size) // batch_size if dense else 1
    chunks = [
        _measure_responses(
            model.device_task, guide, model.batch(model.starts(rng, batch_size)), new_key(rng)
        )
        for _ in range(batches)
    ]
    landings, controls = (
        np.concatenate(each, -1, dtype=float) for each in zip(*chunks, strict=True)
    )
    is_finite = np.isfinite(landings + controls).all(1, keepdims=True)
    landings, controls = (
        np.where(is_finite & model.driven[:, None], each, 0) for each in (landings, controls)
    )
    if dense:  # The slope of the regression is −K·dt.
        slope = np.linalg.solve(
            landings @ landings.mT + _RIDGE * np.eye(model.size), landings @ controls.mT
        )
        variances, axes = np.linalg.eigh(np.eye(model.size) + np.nan_to_num(slope + slope.mT) / 2)
    else:
        slope = np.sum(landings * controls, (1, 2)) / (np.sum(landings**2, (1, 2)) + _RIDGE)
        variances, axes = np.outer(1 + slope, np.ones(task.action_size)), None
    widths = np.sqrt(np.clip(np.nan_to_num(variances, nan=1), *VARIANCE_LIMITS))
    if axes is None:
        narrow, widen = widths[:, 0], 1 / widths[:, 0]
    else:
        narrow, widen = ((axes * widths[:, None] ** power) @ axes.mT for power in (1, -1))
    return on_device(Proposal(guide, Narrowing(narrow, widen, np.log(widths).sum(1))))


class _Response(NamedTuple):
    """The effects of a small random change of the positions, each of shape (n, N·d, B).

    Both are in units of the standard deviation of one step's noise.

    Attributes:
        landing: the change in where the step would end without control or noise.
        control: the change in u·dt.
    """

    landing: Array
    control: Array


@kernel()
def _measure_responses(task: Task, guide: Guide, x: Batch, key_words: Array) -> _Response:
    """Sample paths from the starts x, and record how the law `guide` responds to perturbations.

    At each step, the positions are perturbed by that step's own noise.
    """
    scale = dynamics.noise_scale(task)

    def record(step: Step) -> _Response:
        here = guide_inputs(task, step.k, step.x, step.drift)
        perturbed = guide_inputs(
            task, step.k, dynamics.advance(task, 0.0, step.x, scale * step.noise, 0 * step.x)
        )
        landing_change = dynamics.displacement_to_kick(
            task, step.x, TaskInfo(task).space.nearest(perturbed.landing - here.landing)
        )
        control_change = dynamics.mask_inactive(
            task, step.k, step.x, guide(step.k, perturbed) - step.control
        )
        changes = landing_change, task.dt * control_change
        return _Response(*(change.reshape(-1, x.shape[-1]) / scale for change in changes))

    noise = path_noise(task, key_words, x.shape[-1])
    return simulate(task, law_of(task, guide), x, noise, record=record).records
