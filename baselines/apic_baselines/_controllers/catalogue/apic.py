"""`apic`: adjoint path-integral control, with importance sampling under a feedback law.

    u*[k] = −Σ_paths w·λ / γ,    w ∝ exp(−β·S),    λ = ∂S/∂kick[k]

A kick is the displacement that control and noise give in one step. Paths run from the current
positions to the horizon under a feedback law u(j, x), called the guide, and each has the cost
S = Σ_j (γ/2·|u|² + q)·dt + γ·√(2·D·dt)·u·ξ + Ψ.

With many paths, the result is the same under every guide. The paper uses a guide of zero, and
`_theory/path_integral.py` implements that case without optimisations. Under the optimal guide, all
paths have equal weights. An estimate from a few paths is less accurate than a good guide, so it is
shrunk towards the guide's control. A difference within the sampling noise is dropped entirely.

The adjoint λ misses how a kick changes the time at which a path stops. So on a task with a stopping
region, the estimate is u* = Σ w·kick[k]/dt, which has the same limit but more variance.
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
    evaluate_weighted_paths,
    sampling_keys,
    weighted_mean,
)
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.adjoint import Tape, step_back
from apic_baselines._optimum.guides.base import (
    FunctionGuide,
    Guide,
    Uncontrolled,
    law_of,
    step_path_cost,
)
from apic_gym import Task
from apic_gym._interface import Batch, dynamics, fields, flatten, kernel, simulate, vectors


class Apic(Controller):
    """The APIC controller, which samples paths under `guide`, or uncontrolled as in the paper."""

    def __init__(self, task: Task, seed: int, n_paths: int, guide: Guide | None = None) -> None:
        super().__init__(task, seed)
        self.n_paths = n_paths
        self._is_expert = guide is not None
        self._guide = flatten(guide or Uncontrolled())

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def sample(episodes: np.ndarray, n_paths: int, draw: int) -> Array:
            positions_now, steps_now = x[episodes], k[episodes]
            keys = sampling_keys(positions_now, steps_now, self.seed, draw)
            inputs = self._model.batch(positions_now), steps_now, keys
            shrink = self._is_expert and n_paths == self.n_paths
            return _estimate_controls(
                self._model.device_task, self._guide, *inputs, n_paths, shrink
            )

        average = boltzmann_average(sample, self.task, k, self.n_paths)
        self.effective_sample_size = average.effective_size.astype(float)
        return average.mean.T.reshape(x.shape)


def build(
    task: Task, seed: int, n_paths: int = 20, guide: Any = None, effort: float = 1.0
) -> Controller:
    """Build APIC with the user's `guide`, or else with the one that `optimal_cost` finds."""
    if guide is not None:
        return Apic(task, seed, n_paths, FunctionGuide(guide, task))
    if task.diffusion == 0:  # Without noise, every sampled path would just follow the guide.
        return feedback.build(task, seed)
    return Apic(task, seed, n_paths, solution(task, effort=effort).guide)


@kernel("n_paths", "shrink", style="tight")
def _estimate_controls(
    task: Task, guide: Guide, x: Batch, k: Array, keys: Array, n_paths: int, shrink: bool
) -> Array:
    """Estimate the optimal control for E episodes from `n_paths` sampled paths each.

    The episodes are at positions x (N, d, E) and steps k (E,). If `shrink`, the estimate is shrunk
    towards the guide's control. The result is a packed `Average`.
    """
    count = len(k) * n_paths
    is_guided = not isinstance(guide, Uncontrolled)
    noise = episode_noise(task, keys, n_paths, antithetic=is_guided)
    x, first_steps, noise = map(
        vectors.pad_to_lanes, (jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths), noise)
    )
    paths = simulate(
        task,
        law_of(task, guide),
        x,
        noise,
        step_cost=lambda step: step_path_cost(task, step),
        record=lambda step: (step.x, step.drift, step.control),
        first=first_steps,
    )
    positions, drifts, guide_controls = paths.records
    tape = Tape(positions, drifts, noise, paths.end)
    path_costs = paths.cost[:count].reshape(-1, n_paths)

    def adjoints_of(chosen: Array) -> Batch:
        chosen_tape = Tape(*(array[..., chosen] for array in tape))
        return _adjoints(task, guide, chosen_tape, first_steps[chosen])

    if task.stop is not None:  # Use each path's first kick, scaled to stand in for its costate.
        kicks = guide_controls + noise * (dynamics.noise_scale(task) / task.dt)
        costates = -task.control_weight * jnp.moveaxis(
            kicks[first_steps, ..., jnp.arange(len(first_steps))], 0, -1
        )
        costates = dynamics.mask_inactive(task, first_steps, x, costates)[..., :count]
    elif is_guided:
        costates = _adjoints(task, guide, tape, first_steps)[..., :count]
    else:  # A few uncontrolled paths often have all the weight, so skip the others' adjoints.
        costates = evaluate_weighted_paths(task, path_costs, adjoints_of)
    controls = -costates.reshape(*task.shape, *path_costs.shape) / task.control_weight
    prior = None
    if shrink:  # All paths of an episode share the guide's control at their first step.
        prior = jnp.moveaxis(guide_controls[k, ..., jnp.arange(0, count, n_paths)], 0, -1)
    return weighted_mean(task, path_costs, controls, prior).packed()


def _adjoints(task: Task, guide: Guide, tape: Tape, k: Array) -> Batch:
    """Return the costate ∂S/∂kick[k] of each recorded path, where k is that path's first step.

    The adjoint equation is integrated backwards from the gradient of the terminal cost, ∇Ψ.
    """

    def backward(i: Array, costate: Batch) -> Batch:
        j = task.n_steps - 1 - i
        earlier, by_kick = step_back(task, guide, tape, j, costate)
        return jnp.where(j > k, earlier, jnp.where(j == k, by_kick, costate))

    last = fields.gradients(task.terminal_cost, tape.end)
    return jax.lax.fori_loop(0, task.n_steps - k.min(), backward, last)
