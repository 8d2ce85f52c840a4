"""Importance sampling under several guides at once.

A path drawn from a mixture of proposals q_j, in shares α_j, has the weight exp(−β·S), where

    S = Σ q(x[k])·dt + Ψ + (1/β)·log Σ_j α_j·q_j(path)/p(path)

and p is the law of uncontrolled paths. Whatever one proposal covers counts once, and in full.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from apic_baselines._guides.base import Guide, batch_limit, cues, draw_noise, start_batches
from apic_baselines._guides.tracking import is_dense
from apic_baselines._model import Model, new_key
from apic_gym import Task, _dynamics
from apic_gym._compile import kernel, on_device
from apic_gym._types import Batch, Values

ENOUGH = 30  # The least effective sample size at which a standard error means anything.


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
    width = min(128, batch_limit(task))
    chunks = [
        _responses(model.device_task, guide, model.batch(model.starts(rng, width)), new_key(rng))
        for _ in range(1 + (64 + 3 * model.size) // width if dense else 1)
    ]
    y, u = (np.concatenate(each, -1, dtype=float) for each in zip(*chunks, strict=True))
    sound = np.isfinite(y + u).all(1, keepdims=True)
    y, u, ridge = np.where(sound, y, 0), np.where(sound, u, 0), 1e-3
    if dense:
        slope = np.linalg.solve(y @ y.mT + ridge * np.eye(model.size), y @ u.mT)
        variances, axes = np.linalg.eigh(np.eye(model.size) + np.nan_to_num(slope + slope.mT) / 2)
    else:
        slope = np.sum(y * u, (1, 2)) / (np.sum(y**2, (1, 2)) + ridge)
        variances, axes = np.outer(1 + slope, np.ones(model.size)), None
    widths = np.sqrt(np.clip(np.nan_to_num(variances, nan=1), 1e-4, 1.5))
    if axes is None:
        narrow, widen = widths[:, 0], 1 / widths[:, 0]
    else:
        narrow, widen = ((axes * widths[:, None] ** power) @ axes.mT for power in (1, -1))
    return on_device(Proposal(guide, narrow, widen, np.log(widths).sum(1)))


@dataclasses.dataclass(frozen=True)
class Estimate:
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
def estimate(costs: np.ndarray, beta: float) -> Estimate:
    """From the S (E, P) of each start's paths."""
    least, count = costs.min(1), costs.shape[1]
    excess = beta * (costs - least[:, None])
    weights = np.exp(-excess)
    sizes = weights.sum(1) ** 2 / np.sum(weights**2, 1)
    variances = np.maximum(1 / sizes - 1 / count, 0)
    # The logarithm of a mean is biased by half its relative variance.
    values = least - (np.log(weights.mean(1)) + variances / 2) / beta
    # If log-weights are normal with spread s, F lies s²/2β below their centre, seen or not.
    best, good, typical = np.quantile(
        np.minimum(excess, 1e30), [0.01, 0.1, 0.3], axis=1, method="lower"
    )
    spread = np.maximum((typical - good) / 0.76, (good - best) / 1.04)
    shortfalls = np.where(sizes < min(ENOUGH, count / 10), (spread**2 / 2 + spread + 1) / beta, 0)
    return Estimate(
        np.where(np.isfinite(least), values, np.inf), np.sqrt(variances) / beta, sizes, shortfalls
    )


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Proposals, and the share of the paths that each one draws."""

    model: Model
    proposals: Sequence[Proposal]
    shares: Sequence[float]

    def estimate(self, starts: np.ndarray, paths: int, rng: np.random.Generator) -> Estimate:
        """F at each start (E, N·d), from about `paths` paths."""
        return estimate(self.sample(starts, paths, rng)[0], self.model.task.beta)

    def sample(
        self, starts: np.ndarray, paths: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The S (E, P) of about `paths` paths from each start, and the proposal of each."""
        counts = np.ceil(paths * np.divide(self.shares, sum(self.shares))).astype(int)
        exact = dataclasses.replace(self, shares=counts.tolist())
        costs = [
            exact.costs(source, np.repeat(starts, count, 0), rng)[0].reshape(len(starts), -1)
            for source, count in zip(self.proposals, counts, strict=True)
        ]
        return np.concatenate(costs, 1), np.repeat(np.arange(len(counts)), counts)

    @np.errstate(all="ignore")
    def costs(
        self, source: Proposal, starts: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw a path from each start under `source`. Returns its S here, and for that alone."""
        model, rows = self.model, []
        for x in start_batches(model, starts):
            path, cost, own = _draw(model.device_task, source, x, new_key(rng))
            others = (
                own if p is source else _log_ratio(model.device_task, p, path)
                for p in self.proposals
            )
            rows.append(np.array([cost, own, *others], float))
        table = np.concatenate(rows, 1)[:, : len(starts)]
        cost, own, ratios = table[0], table[1], table[2:]
        shares = np.divide(self.shares, sum(self.shares))[:, None]
        mixed = logsumexp(np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf), 0, shares)
        sound = np.isfinite(cost + own)
        mixed, own = (
            np.where(sound, cost + ratio / model.task.beta, np.inf) for ratio in (mixed, own)
        )
        return mixed, own


def _times(matrix: Array, v: Batch) -> Batch:
    return jnp.dot(matrix, v.reshape(-1, v.shape[-1]), precision="highest").reshape(v.shape)


def _step_ratio(source: Proposal, k: Array, kick: Batch, noise: Batch) -> Values:
    """log q/p of a step that departs from the drift by `kick`, in units of the noise."""
    return jnp.sum((kick - noise) * (kick + noise), (0, 1)) / 2 - source.log_volume[k]


@kernel()
def _responses(task: Task, guide: Guide, x: Batch, key: Array) -> tuple[Array, Array]:
    """How a nudge changes x + drift·dt, and u·dt, in units of the noise: each (n, N·d, B)."""
    scale = _dynamics.noise_scale(task)

    def step(x: Batch, inputs: tuple[Array, Batch]) -> tuple[Batch, tuple[Array, Array]]:
        k, noise = inputs
        both = jnp.concatenate([x, x + scale * noise], -1)
        force, pull = cues(task, both)
        u, half = guide(k, both, force, pull), x.shape[-1]
        moved, answer = (
            (v[..., half:] - v[..., :half]).reshape(-1, half) / scale
            for v in (both + task.dt * force, task.dt * u)
        )
        return _dynamics.euler_maruyama(task, x, u[..., :half], noise, force[..., :half]), (
            moved,
            answer,
        )

    noise = draw_noise(_dynamics.episode_key(key), (task.n_steps, *x.shape), antithetic=False)
    return jax.lax.scan(step, x, (jnp.arange(task.n_steps), noise))[1]


@kernel()
def _draw(
    task: Task, source: Proposal, x: Batch, key: Array
) -> tuple[tuple[Array, ...], Values, Values]:
    push = task.dt / _dynamics.noise_scale(task)

    def step(x: Batch, inputs: tuple[Array, Batch]) -> tuple[Batch, tuple[Array, ...]]:
        (k, noise), (force, pull) = inputs, cues(task, x)
        u, narrowed = source.guide(k, x, force, pull), _times(source.narrow[k], noise)
        kick, running = push * u + narrowed, _dynamics.step_costs(task, x, u).running_cost
        after = _dynamics.euler_maruyama(task, x, u, narrowed, force)
        return after, (x, force, kick, running, _step_ratio(source, k, kick, noise))

    noise = draw_noise(_dynamics.episode_key(key), (task.n_steps, *x.shape), antithetic=False)
    end, records = jax.lax.scan(step, x, (jnp.arange(task.n_steps), noise))
    *path, running, ratios = records
    return tuple(path), running.sum(0) + _dynamics.terminal_cost(task, end), ratios.sum(0)


@kernel()
def _log_ratio(task: Task, source: Proposal, path: tuple[Array, ...]) -> Values:
    push = task.dt / _dynamics.noise_scale(task)

    def step(inputs: tuple[Array, ...]) -> Values:
        k, x, force, kick = inputs
        u = source.guide(k, x, *cues(task, x, force))
        noise = _times(source.widen[k], kick - push * u)
        return _step_ratio(source, k, kick, noise)

    return jax.lax.map(step, (jnp.arange(task.n_steps), *path)).sum(0)
