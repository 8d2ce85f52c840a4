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

from apic_baselines._controllers.base import Controller, require_matched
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
    """Adjoint path-integral control (APIC), which averages the costates of sampled paths.

    Each decision samples `n_paths` paths under `guide`, a feedback law u(k, x). If `guide` is None,
    the paths are uncontrolled, as in the paper.
    """

    def __init__(self, task: Task, seed: int, n_paths: int, guide: Guide | None = None) -> None:
        super().__init__(task, seed)
        self.n_paths = n_paths
        self._is_expert = guide is not None
        self._guide = flatten(guide or Uncontrolled())

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Estimate the optimal controls for E episodes, at positions x (E, N, d) and steps k (E,).

        This also sets `effective_sample_size`. Paths are sampled in batches that fit in memory.
        """

        def sample(episodes: np.ndarray, n_paths: int, draw: int) -> Array:
            positions_now, steps_now = x[episodes], k[episodes]
            keys = sampling_keys(positions_now, steps_now, self.seed, draw)
            inputs = self._model.batch(positions_now), steps_now, keys
            # Shrink the estimate towards the control of the feedback law that the paths follow, if
            # there is one. That needs the variance over all paths, so they must be in one batch.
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
    """Build adjoint path-integral control, which samples paths under a feedback law, the guide.

    `guide` is the user's function of the step and the positions. If it is None, the guide is the
    one that `optimal_cost` finds with this `effort`, and a task without noise gets the `pontryagin`
    controller instead.
    """
    require_matched(task)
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

    The episodes have N particles in d dimensions, and are at positions x (N, d, E) and steps k
    (E,). Their paths run to the horizon under `guide`, a feedback law. The estimate is u = −Σ
    w·λ/γ, with the control weight γ. A path of cost S has the weight w ∝ exp(−β·S), and its costate
    λ is the gradient of S with respect to its first kick, the displacement due to control and
    noise.

    If `shrink`, the estimate is moved towards the guide's control, the more so the noisier it is.
    The result is an `Average` packed into one array.
    """
    count = len(k) * n_paths  # Any further paths are padding, which helps XLA to vectorise.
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

    if task.stop is not None:
        # The costate misses how a kick changes the time at which a path stops. Use −γ·kick/dt in
        # its place, so that the estimate becomes the weighted mean of the first kick/dt.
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
    """Return the costate ∂S/∂kick[k] of each path on the `tape`, where k is its first step.

    S is the cost of a path that follows the feedback law `guide`, and a kick is the displacement
    due to control and noise in one step. The adjoint equation is integrated backwards from the
    gradient of the terminal cost. The paths may begin at different steps, so each keeps its result
    once the loop has passed its own k.
    """

    def backward(i: Array, costate: Batch) -> Batch:
        j = task.n_steps - 1 - i
        earlier, by_kick = step_back(task, guide, tape, j, costate)
        return jnp.where(j > k, earlier, jnp.where(j == k, by_kick, costate))

    last = fields.gradients(task.terminal_cost, tape.end)
    return jax.lax.fori_loop(0, task.n_steps - k.min(), backward, last)
