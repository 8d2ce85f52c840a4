"""Model-predictive path-integral control (MPPI), which runs the simulator only forward.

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
    Summary,
    boltzmann_average,
    path_noise,
    weighted_mean,
)
from apic_baselines._guides.base import Guide, batch_limit, guided_step, simulate, steer
from apic_baselines._guides.regulator import Regulator, regulator
from apic_baselines._model import new_key
from apic_gym import Task, _dynamics
from apic_gym._compile import flatten, kernel, on_device
from apic_gym._types import Batch, Values
from apic_gym._vectors import read_row

_SMOOTHING = 0.1  # The smoothing time, as a share of the horizon.
_WARM_UP = 200  # Updates of the plan before the first decision.


class Mppi(Controller):
    """MPPI over the whole remaining horizon."""

    def __init__(self, task: Task, seed: int, n_paths: int) -> None:
        super().__init__(task, seed)
        self.n_paths = n_paths
        model, rng = self._model, np.random.default_rng(seed)
        self._feedback = flatten(regulator(model))

        # Planning starts hot, at about the cost for each coordinate, and cools to the task's noise.
        costs = simulate(model, self._feedback.tree, model.starts(rng, 8), rng)[2]
        stake = np.abs(np.nan_to_num(costs, posinf=0)).mean() or 1.0
        hot = max(0.1 * stake / (model.size * task.control_weight), task.diffusion)
        self._sampled = task.replace(diffusion=task.diffusion or 1e-3 * hot)
        self._device_task = flatten(self._sampled)
        cooling = np.geomspace(hot, self._sampled.diffusion, _WARM_UP // 2).tolist()
        cooling += cooling[-1:] * (_WARM_UP // 2)
        self._plan = jnp.zeros((task.n_steps, *task.shape), jnp.float32)
        paths = min(256, batch_limit(task))
        for i, start in enumerate(model.starts(rng, _WARM_UP)):
            heated = on_device(task.replace(diffusion=cooling[i]))
            rate = min(1, 4 / max(i - _WARM_UP // 2, 1))
            arguments = self._feedback, self._plan, model.batch(start[None]), new_key(rng)[None]
            self._plan += rate * _plan_update(heated, *arguments, n_paths=paths)

    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def sample(episodes: np.ndarray, n_paths: int, draw: int) -> Summary:
            inputs = self._sampling_inputs(x[episodes], k[episodes], draw)
            return _decide(self._device_task, self._feedback, self._plan, *inputs, n_paths)

        u, self.effective_sample_size = boltzmann_average(sample, self._sampled, k, self.n_paths)
        return u


class _Nominal(Guide):
    """ū: the plan plus the feedback."""

    plan: Array
    feedback: Regulator

    def __call__(self, k: Array, x: Batch, force: Batch, pull: Batch) -> Batch:
        return self.plan[k, ..., None] + self.feedback(k, x, force, pull)


def _path_costs(
    task: Task, feedback: Regulator, plan: Array, x: Batch, k: Array, noise: Array
) -> Values:
    def step(j: Array, carry: tuple[Batch, Values]) -> tuple[Batch, Values]:
        x, total = carry
        (after, cost), _ = guided_step(task, _Nominal(plan, feedback), j, x, read_row(noise, j))
        return jnp.where(j >= k, after, x), total + jnp.where(j >= k, cost, 0)

    end, total = jax.lax.fori_loop(k.min(), task.n_steps, step, (x, jnp.zeros_like(x[0, 0])))
    return total + _dynamics.terminal_cost(task, end)


def _smoother(task: Task, k: Array, first: Array) -> Array:
    """Weights (len(k), n) that average the steps from `first` on, around each of the steps k."""
    j = jnp.arange(task.n_steps)
    distance = (j - k[:, None]).astype(jnp.float32) / (_SMOOTHING * task.n_steps)
    return jax.nn.softmax(-(distance**2) / 2, where=j >= first[:, None])


@kernel("n_paths", style="tight")
def _decide(
    task: Task, feedback: Regulator, plan: Array, x: Batch, k: Array, keys: Array, n_paths: int
) -> Summary:
    noise = path_noise(task, keys, n_paths, antithetic=True)
    costs = _path_costs(
        task, feedback, plan, jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths), noise
    )
    window = jnp.repeat(_smoother(task, k, k).T, n_paths, -1)
    kicks = jnp.sum(window[:, None, None] * noise, 0) * _dynamics.noise_scale(task) / task.dt
    nominal = jnp.moveaxis(plan[k], 0, -1) + steer(task, feedback, k, x)
    controls = nominal[..., None] + kicks.reshape(*x.shape, n_paths)
    return weighted_mean(task, costs.reshape(-1, n_paths), controls)


@kernel("n_paths", style="tight")
def _plan_update(
    task: Task, feedback: Regulator, plan: Array, x: Batch, keys: Array, n_paths: int
) -> Array:
    noise, steps = path_noise(task, keys, n_paths, antithetic=True), jnp.arange(task.n_steps)
    costs = _path_costs(task, feedback, plan, jnp.repeat(x, n_paths, -1), steps[:1], noise)
    mean = weighted_mean(task, costs[None], noise.reshape(task.n_steps, -1, 1, n_paths))[3:]
    kicks = mean.reshape(task.n_steps, -1) * _dynamics.noise_scale(task) / task.dt
    return jnp.nan_to_num(_smoother(task, steps, 0 * steps) @ kicks).reshape(plan.shape)
