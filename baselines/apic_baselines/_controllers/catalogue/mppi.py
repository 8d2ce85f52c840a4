"""`mppi`: model-predictive path-integral control, which runs the simulator only forward.

    u*[k] = ū[k] + Σ_paths w·√(2·D/dt)·ξ[k],    w ∝ exp(−β·S)

Paths are sampled around nominal controls ū, and S holds their cost and the likelihood ratio of ū,
so the control cost counts once and the temperature 1/β = 2γD needs no tuning. As in tube MPPI, ū is
a plan plus linear feedback, which holds the samples together. The plan is the warm start: the same
update refines it before the first decision. The update is smoothed over the next steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.weights import (
    boltzmann_average,
    episode_noise,
    sampling_keys,
    weighted_mean,
)
from apic_baselines._optimum.guides.base import (
    Guide,
    Situation,
    batch_limit,
    law_of,
    path_action,
    sample,
    situation,
)
from apic_baselines._optimum.guides.regulator import Regulator, regulator
from apic_baselines._optimum.model import finite, new_key
from apic_gym import Task
from apic_gym._interface import Batch, Values, noise_scale, simulate
from apic_gym._interface.xla import flatten, kernel, on_device

_SMOOTHING = 0.1  # The smoothing time, as a share of the horizon.
_WARM_UP = 200  # Updates of the plan before the first decision.
_HOT = 0.1  # The thermal cost of its first noise, as a share of the task's: enough to explore.
_COLD = 1e-3  # Without noise, paths still need some to explore with: this share of the first.


class Mppi(Controller):
    """MPPI over the whole remaining horizon."""

    def __init__(self, task: Task, seed: int, n_paths: int = 128) -> None:
        super().__init__(task, seed)
        self.n_paths = n_paths
        model, rng = self._model, np.random.default_rng(seed)
        self._feedback = flatten(regulator(model))

        # Planning starts hot, and cools to the task's noise.
        costs = sample(model, self._feedback.tree, model.starts(rng, 8), rng).costs
        typical = np.abs(finite(costs)).mean() or 1.0
        hot = max(_HOT * typical / (model.size * task.control_weight), task.diffusion)
        self._sampled = task.replace(diffusion=task.diffusion or _COLD * hot)
        self._device_task = flatten(self._sampled)
        cooling = np.geomspace(hot, self._sampled.diffusion, _WARM_UP // 2).tolist()
        cooling += cooling[-1:] * (_WARM_UP // 2)
        self._plan = jnp.zeros((task.n_steps, *task.shape), jnp.float32)
        paths = min(256, batch_limit(task))
        for i, start in enumerate(model.starts(rng, _WARM_UP)):
            heated = on_device(task.replace(diffusion=cooling[i]))
            # Once cold, the steps shrink as 1/i, which averages their noise away.
            rate = min(1, 4 / max(i - _WARM_UP // 2, 1))
            arguments = self._feedback, self._plan, model.batch(start[None]), new_key(rng)[None]
            self._plan += rate * _plan_update(heated, *arguments, n_paths=paths)

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def decide(episodes: np.ndarray, n_paths: int, draw: int) -> Array:
            here, now = x[episodes], k[episodes]
            inputs = self._model.batch(here), now, sampling_keys(here, now, self.seed, draw)
            return _decide(self._device_task, self._feedback, self._plan, *inputs, n_paths)

        average = boltzmann_average(decide, self._sampled, k, self.n_paths)
        self.effective_sample_size = average.effective_size.astype(float)
        return average.mean.T.reshape(x.shape)


build = Mppi


class _Nominal(Guide):
    """ū: the plan plus the feedback."""

    plan: Array
    feedback: Regulator

    def __call__(self, k: Array, seen: Situation) -> Batch:
        return self.plan[k, ..., None] + self.feedback(k, seen)


def _path_costs(
    task: Task, feedback: Regulator, plan: Array, x: Batch, k: Array, noise: Array
) -> Values:
    law = law_of(task, _Nominal(plan, feedback))
    return simulate(task, law, x, noise, charge=lambda step: path_action(task, step), first=k).cost


def _smoother(task: Task, k: Array, first: Array) -> Array:
    """Weights (len(k), n) that average the steps from `first` on, around each of the steps k."""
    j = jnp.arange(task.n_steps)
    distance = (j - k[:, None]).astype(jnp.float32) / (_SMOOTHING * task.n_steps)
    return jax.nn.softmax(-(distance**2) / 2, where=j >= first[:, None])


@kernel("n_paths", style="tight")
def _decide(
    task: Task, feedback: Regulator, plan: Array, x: Batch, k: Array, keys: Array, n_paths: int
) -> Array:
    noise = episode_noise(task, keys, n_paths, antithetic=True)
    costs = _path_costs(
        task, feedback, plan, jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths), noise
    )
    window = jnp.repeat(_smoother(task, k, k).T, n_paths, -1)
    kicks = jnp.sum(window[:, None, None] * noise, 0) * noise_scale(task) / task.dt
    nominal = jnp.moveaxis(plan[k], 0, -1) + feedback(k, situation(task, k, x))
    controls = nominal[..., None] + kicks.reshape(*x.shape, n_paths)
    return weighted_mean(task, costs.reshape(-1, n_paths), controls).packed()


@kernel("n_paths", style="tight")
def _plan_update(
    task: Task, feedback: Regulator, plan: Array, x: Batch, keys: Array, n_paths: int
) -> Array:
    noise, steps = episode_noise(task, keys, n_paths, antithetic=True), jnp.arange(task.n_steps)
    costs = _path_costs(task, feedback, plan, jnp.repeat(x, n_paths, -1), steps[:1], noise)
    mean = weighted_mean(task, costs[None], noise.reshape(task.n_steps, -1, 1, n_paths)).mean
    kicks = mean.reshape(task.n_steps, -1) * noise_scale(task) / task.dt
    return jnp.nan_to_num(_smoother(task, steps, 0 * steps) @ kicks).reshape(plan.shape)
