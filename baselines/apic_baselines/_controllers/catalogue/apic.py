"""`apic`: adjoint path-integral control under a guide. `_theory` has its plain form.

    u*[k] = −Σ_paths w·λ / γ,    w ∝ exp(−β·S),    λ = ∂S/∂kick[k]

Paths run from the current positions to the horizon under a guide u(j, x), and
S = Σ_j (γ/2·|u|² + q)·dt + γ·√(2·D·dt)·u·ξ + Ψ. The limit of many paths is the same under every
guide. The paper's guide is zero. Under the optimal one, all paths weigh the same. A few paths know
less than a good guide does, so the estimate corrects it only by what stands out from its own noise.

An adjoint does not see where a path stops. So with a stop, u* = Σ w·kick[k]/dt, which has the same
limit and more noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue import guide as feedback
from apic_baselines._controllers.weights import (
    boltzmann_average,
    episode_noise,
    sampling_keys,
    weighted_mean,
    where_weighty,
)
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.adjoint import Tape, step_back
from apic_baselines._optimum.guides.base import (
    FunctionGuide,
    Guide,
    Uncontrolled,
    law_of,
    path_action,
)
from apic_gym import Task
from apic_gym._interface import Batch, admitted, gradients, noise_scale, simulate
from apic_gym._interface.xla import fill_lanes, flatten, kernel


class Apic(Controller):
    """APIC under a guide. Without one, this is the paper's algorithm."""

    def __init__(self, task: Task, seed: int, n_paths: int, guide: Guide | None = None) -> None:
        super().__init__(task, seed)
        self.n_paths, self._is_expert = n_paths, guide is not None
        self._guide = flatten(guide or Uncontrolled())

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def sample(episodes: np.ndarray, n_paths: int, draw: int) -> Array:
            here, now = x[episodes], k[episodes]
            inputs = self._model.batch(here), now, sampling_keys(here, now, self.seed, draw)
            shrink = self._is_expert and n_paths == self.n_paths
            return _estimate(self._model.device_task, self._guide, *inputs, n_paths, shrink)

        average = boltzmann_average(sample, self.task, k, self.n_paths)
        self.effective_sample_size = average.effective_size.astype(float)
        return average.mean.T.reshape(x.shape)


def build(
    task: Task, seed: int, n_paths: int = 20, guide: Any = None, effort: float = 1.0
) -> Controller:
    """Under the user's `guide`, or else under the one that comes with the optimum."""
    if guide is not None:
        return Apic(task, seed, n_paths, FunctionGuide(guide, task))
    if task.diffusion == 0:  # All paths are the guide's own.
        return feedback.build(task, seed)
    return Apic(task, seed, n_paths, solution(task, effort=effort).guide)


@kernel("n_paths", "shrink", style="tight")
def _estimate(
    task: Task, guide: Guide, x: Batch, k: Array, keys: Array, n_paths: int, shrink: bool
) -> Array:
    count, is_guided = len(k) * n_paths, not isinstance(guide, Uncontrolled)
    noise = episode_noise(task, keys, n_paths, antithetic=is_guided)
    x, first, noise = map(fill_lanes, (jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths), noise))
    paths = simulate(
        task,
        law_of(task, guide),
        x,
        noise,
        charge=lambda step: path_action(task, step),
        record=lambda step: (step.x, step.drift, step.control),
        first=first,
    )
    positions, drifts, guided = paths.records
    tape, costs = Tape(positions, drifts, noise, paths.end), paths.cost[:count]
    costs = costs.reshape(-1, n_paths)

    def adjoints_of(chosen: Array) -> Batch:
        return _adjoints(task, guide, Tape(*(array[..., chosen] for array in tape)), first[chosen])

    if task.stop is not None:
        kicks = guided + noise * (noise_scale(task) / task.dt)
        costates = -task.control_weight * jnp.moveaxis(
            kicks[first, ..., jnp.arange(len(first))], 0, -1
        )
        costates = admitted(task, first, x, costates)[..., :count]
    elif is_guided:
        costates = _adjoints(task, guide, tape, first)[..., :count]
    else:  # A few uncontrolled paths often have all the weight.
        costates = where_weighty(task, costs, adjoints_of)
    controls = -costates.reshape(*task.shape, *costs.shape) / task.control_weight
    prior = jnp.moveaxis(guided[k, ..., jnp.arange(0, count, n_paths)], 0, -1) if shrink else None
    return weighted_mean(task, costs, controls, prior).packed()


def _adjoints(task: Task, guide: Guide, tape: Tape, k: Array) -> Batch:
    """∂S/∂kick[k], back from ∇Ψ, for paths that each begin at their own step k."""

    def backward(i: Array, costate: Batch) -> Batch:
        j = task.n_steps - 1 - i
        earlier, by_kick = step_back(task, guide, tape, j, costate)
        return jnp.where(j > k, earlier, jnp.where(j == k, by_kick, costate))

    last = gradients(task.terminal_cost, tape.end)
    return jax.lax.fori_loop(0, task.n_steps - k.min(), backward, last)
