"""The actor and the critic behind a bracket. Their arrays have the batch on the last axis.

The critic is the expected cost-to-go after step k, as a function of where that step would end
without noise. Its gradient therefore says what the step's noise does to the cost.
"""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model, zero_non_finite
from apic_baselines._optimum.plans import Plans, useful_action
from apic_baselines._optimum.policies import Policy
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, periodic

Layers = tuple[Any, ...]
"""The matrices of a network. The last column of each is the bias."""

_TIME_FEATURES = 3
_CROWD = 12  # From so many particles on, their mean says more than any one of them does.


class Units(eqx.Module):
    """The scales that bring the networks' inputs and outputs near 1.

    Attributes:
        centres, lengths: the mean and the spread of each coordinate, (N·d, 1).
        speeds: the typical drift along each coordinate, (N·d, 1).
        frequencies: 2π/period for each of the axes `angles`, (angles, 1).
        cost: the typical difference between the costs of policies or episodes.
        levels: the typical cost-to-go at the start and at the horizon, (2,).
        action: the typical size of an action.
        angles: the axes that enter as a sine and a cosine.
    """

    centres: Any
    lengths: Any
    speeds: Any
    frequencies: Any
    cost: Any
    levels: Any
    action: Any
    angles: tuple[int, ...] = eqx.field(static=True)

    def features(self, task: Task, k: Array, x: Batch) -> Array:
        """Return the networks' inputs for the steps k (B,) and the positions x."""
        flat, n = x.reshape(-1, x.shape[-1]), task.n_steps
        rows = _squashed((flat - self.centres) / self.lengths).reshape(x.shape)
        if self.angles:
            is_plain = ~np.isin(np.arange(x.shape[1]), self.angles)
            phases = x[:, np.array(self.angles)] * self.frequencies
            rows = jnp.concatenate([rows[:, is_plain], jnp.sin(phases), jnp.cos(phases)], 1)
        rows = _with_crowd(task, rows)
        # The cost-to-go changes the fastest in the last steps, which the logarithm spreads out.
        left = jnp.broadcast_to(n - k, x.shape[-1]).astype(x.dtype)
        clock = [3 * (left / n - 0.5), 2 * jnp.log(left) / math.log(n + 1) - 1, 2 / left]
        return jnp.concatenate([rows, jnp.stack(clock)])


class Networks(Policy):
    """A policy, with a critic of its cost. The critic's last matrix is a network of its own.

    Attributes:
        trust: a factor on the luck. A poor critic gives a better bound with a smaller one.
    """

    units: Units
    actor: Layers
    critic: Layers
    trust: Any = 1.0

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        drift = dynamics.drift(task, dynamics.time_of(task, k), x)
        return TaskInfo(task).action_set.from_scores(self.scores(task, k, x, drift), 0)

    def scores(self, task: Task, k: Array, x: Batch, drift: Batch) -> Array:
        """Return the actor's outputs, (w, B). It reads the drift, which it often has to cancel."""
        drifts = _with_crowd(task, _squashed(drift / self.units.speeds.reshape(*task.shape, 1)))
        inputs = jnp.concatenate([self.units.features(task, k, x), drifts])
        return self.units.action * _apply(self.actor, inputs)

    def value_and_luck(
        self, task: Task, k: Array, landing: Batch, widths: Batch, noise: Batch
    ) -> tuple[Values, Values]:
        """Return the expected cost-to-go after a step, and what the step's noise adds to it.

        `noise` is standard normal, and `widths` scales it to a displacement. The luck is a sum of
        Hermite polynomials of the noise, so its mean is zero however wrong the critic is. Its
        linear term is the value's gradient, and its square terms are further outputs.
        """
        moves = (widths * noise).astype(landing.dtype)
        (value, squares), (linear, _) = jax.jvp(
            lambda x: self._critic(task, k, x), (landing,), (moves,)
        )
        hermite = jnp.where(widths > 0, noise**2 - 1, 0).reshape(squares.shape)
        return value, self.trust * (linear + jnp.sum(squares * hermite, 0))

    def value(self, task: Task, k: Array, landing: Batch) -> Values:
        """Return the expected cost-to-go after a step."""
        return self._critic(task, k, landing)[0]

    def _critic(self, task: Task, k: Array, landing: Batch) -> tuple[Values, Array]:
        """Return the value, and the coefficients of the luck's square terms.

        A share of the terminal cost gives the value a good shape far from the paths. The share
        depends on the time alone. Otherwise the luck would grow as fast as that cost does, and
        foresight would gain without limit by going far away.
        """
        features = self.units.features(task, k, landing)
        outputs = _apply(self.critic[:-1], features)
        (share,) = _apply(self.critic[-1:], features[-_TIME_FEATURES:])
        first, last = self.units.levels
        level = first + (last - first) * k / task.n_steps
        terminal = jnp.nan_to_num(dynamics.terminal_cost(task, landing) - last, posinf=0, neginf=0)
        value = level + self.units.cost * outputs[0] + share * terminal / 4
        return value, self.units.cost / task.n_steps * outputs[1:]


def new_networks(
    model: Model, plans: Plans, idle_cost: float, widths: tuple[int, ...], rng: np.random.Generator
) -> Networks:
    """Return untrained networks, in units that suit the paths of the open-loop `plans`."""
    units = _units(model, plans, idle_cost)
    count, d = model.task.shape
    count += is_crowded(model.task)
    inputs = count * (d + len(units.angles)) + _TIME_FEATURES

    def layers(*sizes: int) -> Layers:
        matrices = [
            rng.standard_normal((rows, columns + 1)) * np.sqrt(2 / (columns + 1))
            for columns, rows in itertools.pairwise(sizes)
        ]
        return (*matrices[:-1], 0.01 * matrices[-1])

    n_scores = TaskInfo(model.task).action_set.n_scores
    critic = *layers(inputs, *widths, 1 + model.size), *layers(_TIME_FEATURES, 1)
    return Networks(units, layers(inputs + count * d, *widths, n_scores), critic)


def _units(model: Model, plans: Plans, idle_cost: float) -> Units:
    task, info = model.task, TaskInfo(model.task)
    paths = plans.paths[np.isfinite(plans.paths).all((1, 2))].astype(float)
    costs = plans.costs[np.isfinite(plans.costs)]
    x = paths.reshape(-1, model.size)[:: max(paths[..., 0].size // 4096, 1)]
    spread = periodic.minimum_image(x - x[0], model.periods).std(0)
    periods, angles = info.periods, np.flatnonzero(info.periods)

    def with_floor(sizes: np.ndarray, default: float) -> np.ndarray:
        """A coordinate that hardly varies under the plans may still vary under a better policy."""
        floors = sizes.reshape(task.shape).max(0) / 3
        floors = np.maximum(floors, floors.max() / 10) if floors.any() else floors + default
        return np.maximum(sizes, np.tile(floors, task.shape[0]))[:, None]

    lengths = with_floor(spread, model.length)
    radians = np.tile(np.where(periods > 0, periods / math.tau, np.inf), task.shape[0])
    lengths = np.minimum(lengths, radians[:, None])
    drifts = zero_non_finite(model.fields(x, model.probe_times(len(x))).drift)
    gain = zero_non_finite(np.array(idle_cost - costs.mean())).item()
    # A policy can gain about as much over the best plan as that plan gains, or as its cost varies.
    cost = max(min(gain, abs(costs.mean())), costs.std(), abs(costs.mean()) / 10) or gain or 1.0
    terminal = np.median(zero_non_finite(model.fields(paths[:, -1]).terminal))
    return Units(
        centres=x.mean(0)[:, None],
        lengths=lengths,
        speeds=np.maximum(np.sqrt(np.mean(drifts**2, 0))[:, None], lengths / task.horizon),
        frequencies=math.tau / periods[angles, None],
        cost=np.array(cost),
        levels=np.array([costs.mean(), terminal]),
        action=np.array(useful_action(task, cost)),
        angles=tuple(angles.tolist()),
    )


def is_crowded(task: Task) -> bool:
    """Return whether the task has so many particles that they are also seen as a whole."""
    return task.shape[0] >= _CROWD


def _with_crowd(task: Task, rows: Array) -> Array:
    """Flatten the particles' features (N, F, B). In a crowd, weaken them and add their mean."""
    if is_crowded(task):
        is_driven = TaskInfo(task).driven.any(1)
        weights = np.where(is_driven, 2 / np.sqrt(is_driven.sum()), 1 / len(rows))
        rows = jnp.concatenate(
            [weights.astype(np.float32)[:, None, None] * rows, 3 * rows.mean(0)[None]]
        )
    return rows.reshape(-1, rows.shape[-1])


def _apply(layers: Layers, inputs: Array) -> Array:
    for matrix in layers[:-1]:
        inputs = jax.nn.silu(matrix[:, :-1] @ inputs + matrix[:, -1:])
    return layers[-1][:, :-1] @ inputs + layers[-1][:, -1:]


def _squashed(values: Array) -> Array:
    """Limit inputs smoothly to ±4. The dual would exploit a critic that grows wildly far away."""
    return values * jax.lax.rsqrt(1 + values**2 / 16)
