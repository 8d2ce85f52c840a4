"""Adjoint path-integral control (APIC).

    u*[k] = −Σ_paths w·λ[k+1] / γ,    w ∝ exp(−β·S),    λ[j] = ∂S/∂x[j]

Paths run from the current positions to the horizon under a guide u(j, x), and
S = Σ_j (γ/2·|u|² + q)·dt + γ·√(2·D·dt)·u·ξ + Ψ. The limit of many paths is the same under every
guide. The paper's guide is zero, and its adjoint obeys dλ/dt = ∇²V·λ/η − ∇q. Under the optimal
guide, all paths weigh the same. A few paths know less than a good guide does, so under a guide the
estimate corrects it only by what stands out from the estimate's own noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.weights import Sums, boltzmann_average, path_noise, weighted_sums
from apic_baselines._guides.base import Guide, Uncontrolled, guided_step
from apic_gym import Task, _dynamics
from apic_gym._compile import kernel, on_device
from apic_gym._types import Batch, Values


class Apic(Controller):
    """APIC under a guide. Without one, this is the paper's algorithm."""

    def __init__(self, task: Task, seed: int, n_paths: int, guide: Guide | None = None) -> None:
        super().__init__(task, seed)
        self.n_paths, self._is_expert = n_paths, guide is not None
        self._guide = on_device(guide or Uncontrolled())

    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def sample(episodes: np.ndarray, n_paths: int, draw: int) -> Sums:
            where = self._model.batch(x[episodes]), k[episodes]
            keys = self._keys(x[episodes], k[episodes], draw)
            shrink = self._is_expert and n_paths == self.n_paths
            return _costates(self._model.device_task, self._guide, *where, keys, n_paths, shrink)

        costate, self.effective_sample_size = boltzmann_average(sample, self.task, k, self.n_paths)
        return -costate / self.task.control_weight


@kernel("n_paths", "shrink")
def _costates(
    task: Task, guide: Guide, x: Batch, k: Array, keys: Array, n_paths: int, shrink: bool
) -> Sums:
    noise = path_noise(task, keys, n_paths, antithetic=not isinstance(guide, Uncontrolled))
    x, k = jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths)
    n, first = task.n_steps, k.min()

    def step(j: Array, x: Batch) -> tuple[tuple[Batch, Values], Batch]:
        return guided_step(task, guide, j, x, noise[j])

    def forward(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, path, total, suggested = carry
        (after, cost), u = step(j, x)
        begun = j >= k  # A path waits until its own episode's step.
        total, suggested = total + jnp.where(begun, cost, 0), jnp.where(j == k, u, suggested)
        return jnp.where(begun, after, x), path.at[j].set(x), total, suggested

    blank = jnp.zeros_like(noise), jnp.zeros_like(x[0, 0]), jnp.zeros_like(x)
    end, path, total, suggested = jax.lax.fori_loop(first, n, forward, (x, *blank))
    final, pull_back = jax.vjp(lambda x: _dynamics.terminal_cost(task, x), end)
    ones = jnp.ones_like(final)

    def backward(i: Array, costate: Batch) -> Batch:
        j = n - i
        (earlier,) = jax.vjp(lambda x: step(j, x)[0], path[j])[1]((costate, ones))
        return jnp.where(j > k, earlier, costate)

    costate = jax.lax.fori_loop(1, n - first, backward, pull_back(ones)[0])
    costs = (total + final).reshape(-1, n_paths)
    prior = -task.control_weight * suggested[..., ::n_paths] if shrink else None
    return weighted_sums(task, costs, costate.reshape(*task.shape, *costs.shape), prior)
