"""Adjoint path-integral control (APIC).

    u*[k] = −Σ_paths w·λ[k+1] / γ,    w ∝ exp(−β·S),    λ[j] = ∂S/∂x[j]

Paths run from the current positions to the horizon under a guide u(j, x), and
S = Σ_j (γ/2·|u|² + q)·dt + γ·√(2·D·dt)·u·ξ + Ψ. The limit of many paths is the same under every
guide. The paper's guide is zero, and its adjoint obeys dλ/dt = ∇²V·λ/η − ∇q. Under the optimal
guide, all paths weigh the same. A few paths know less than a good guide does, so under a guide the
estimate corrects it only by what stands out from the estimate's own noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.weights import (
    Summary,
    boltzmann_average,
    path_noise,
    weighted_mean,
    where_weighty,
)
from apic_baselines._guides.base import Guide, Uncontrolled, guided_step
from apic_gym import Task, _dynamics
from apic_gym._compile import flatten, kernel
from apic_gym._parts.base import gradients
from apic_gym._types import Batch, Values
from apic_gym._vectors import apart, fill_lanes, read_row, write_row


class Apic(Controller):
    """APIC under a guide. Without one, this is the paper's algorithm."""

    def __init__(self, task: Task, seed: int, n_paths: int, guide: Guide | None = None) -> None:
        super().__init__(task, seed)
        self.n_paths, self._is_expert = n_paths, guide is not None
        self._guide = flatten(guide or Uncontrolled())

    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def sample(episodes: np.ndarray, n_paths: int, draw: int) -> Summary:
            inputs = self._sampling_inputs(x[episodes], k[episodes], draw)
            shrink = self._is_expert and n_paths == self.n_paths
            return _estimate(self._model.device_task, self._guide, *inputs, n_paths, shrink)

        u, self.effective_sample_size = boltzmann_average(sample, self.task, k, self.n_paths)
        return u


class _Paths(NamedTuple):
    """Sampled paths, each from its own episode's step k."""

    x: Float[Array, "n N d B"]
    force: Float[Array, "n N d B"]
    end: Batch
    cost: Values
    first_control: Batch


@kernel("n_paths", "shrink", style="tight")
def _estimate(
    task: Task, guide: Guide, x: Batch, k: Array, keys: Array, n_paths: int, shrink: bool
) -> Summary:
    count, guided = len(k) * n_paths, not isinstance(guide, Uncontrolled)
    noise = path_noise(task, keys, n_paths, antithetic=guided)
    x, k, noise = map(fill_lanes, (jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths), noise))
    paths = _forward(task, guide, x, k, noise)
    costs = paths.cost[:count].reshape(-1, n_paths)

    def costates_of(chosen: Array) -> Batch:
        some = jax.tree.map(lambda array: array[..., chosen], (paths, k, noise))
        return _backward(task, guide, *some)

    if guided:
        costates = _backward(task, guide, paths, k, noise)[..., :count]
    else:  # A few uncontrolled paths often have all the weight.
        costates = where_weighty(task, costs, costates_of)
    controls = -costates.reshape(*task.shape, *costs.shape) / task.control_weight
    prior = paths.first_control[..., :count:n_paths] if shrink else None
    return weighted_mean(task, costs, controls, prior)


def _forward(task: Task, guide: Guide, x: Batch, k: Array, noise: Array) -> _Paths:
    def step(j: Array, paths: _Paths) -> _Paths:
        x, force = paths.end, _dynamics.drift(task, paths.end)
        (after, cost), u = guided_step(task, guide, j, x, read_row(noise, j), force)
        begun = j >= k  # A path waits until its own episode's step.
        return _Paths(
            x=write_row(paths.x, j, x),
            force=write_row(paths.force, j, force),
            end=jnp.where(begun, after, x),
            cost=paths.cost + jnp.where(begun, cost, 0),
            first_control=jnp.where(j == k, u, paths.first_control),
        )

    blank = jnp.zeros_like(noise)
    paths = _Paths(blank, blank, x, blank[0, 0, 0], blank[0])
    paths = jax.lax.fori_loop(k.min(), task.n_steps, step, paths)
    return paths._replace(cost=paths.cost + _dynamics.terminal_cost(task, paths.end))


def _backward(task: Task, guide: Guide, paths: _Paths, k: Array, noise: Array) -> Batch:
    """λ[k+1], from λ[n] = ∇Ψ. A step depends on x directly, and through the force."""

    def step(i: Array, costate: Batch) -> Batch:
        j = task.n_steps - i
        x, force, kick = (read_row(rows, j) for rows in (paths.x, paths.force, noise))
        _, pull_back = jax.vjp(lambda x, f: guided_step(task, guide, j, x, kick, f)[0], x, force)
        direct, indirect = map(apart, pull_back((costate, jnp.ones_like(paths.cost))))
        return jnp.where(j > k, direct + _dynamics.drift_change(task, x, indirect), costate)

    last = gradients(task.terminal_cost, paths.end)
    return jax.lax.fori_loop(1, task.n_steps - k.min(), step, last)
