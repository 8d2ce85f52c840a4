"""`mppi`: model-predictive path-integral control, which needs no derivatives of the simulator.

    u*[k] = ū[k] + Σ_paths w·√(2·D/dt)·ξ[k],    w ∝ exp(−β·S)

Paths are sampled around nominal controls ū. A path's S is its cost plus the likelihood-ratio term
of ū, so the control cost counts once and the temperature 1/β = 2γD needs no tuning. As in tube
MPPI, ū is an open-loop plan plus linear feedback, which keeps the sampled paths close together. The
plan is optimised once, before the first decision, by repeating the same update. Each update is
smoothed over neighbouring time steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.action_mppi import ActionMppi
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.weights import (
    boltzmann_average,
    episode_noise,
    sampling_keys,
    weighted_mean,
)
from apic_baselines._optimum.guides.base import (
    Guide,
    GuideInputs,
    batch_limit,
    guide_inputs,
    law_of,
    sample,
    step_path_cost,
)
from apic_baselines._optimum.guides.regulator import Regulator, regulator
from apic_baselines._optimum.model import new_key, zero_non_finite
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    TaskInfo,
    Values,
    dynamics,
    flatten,
    kernel,
    on_device,
    simulate,
)

_SMOOTHING = 0.1  # The smoothing time, as a share of the horizon.
_PLAN_UPDATES = 200  # Updates of the plan before the first decision.
# Planning starts with noise whose cost is this fraction of a typical path's: enough to explore.
_INITIAL_NOISE_COST = 0.1
# A task without noise still needs some for sampling. It gets this fraction of the initial
# diffusion.
_NOISELESS_DIFFUSION = 1e-3


class Mppi(Controller):
    """Model-predictive path-integral control (MPPI), over the whole remaining horizon.

    Each decision samples `n_paths` paths around an open-loop plan with linear feedback, and
    corrects the control by their cost-weighted mean noise.
    """

    def __init__(self, task: Task, seed: int, n_paths: int = 128) -> None:
        """Optimise the open-loop plan that paths will be sampled around, by repeated MPPI updates.

        The updates begin with strong noise, to explore. A task without noise is given a little for
        sampling, since its paths would otherwise all be the same.
        """
        super().__init__(task, seed)
        self.n_paths = n_paths
        model, rng = self._model, np.random.default_rng(seed)
        self._feedback = flatten(regulator(model))

        # Anneal the diffusion down to the task's own during the first half of the updates.
        costs = sample(model, self._feedback.tree, model.starts(rng, 8), rng).costs
        typical_cost = np.abs(zero_non_finite(costs)).mean() or 1.0
        initial_diffusion = max(
            _INITIAL_NOISE_COST * typical_cost / (model.size * task.control_weight), task.diffusion
        )
        self._sampling_task = model.task.replace(
            diffusion=task.diffusion or _NOISELESS_DIFFUSION * initial_diffusion
        )
        self._device_task = flatten(self._sampling_task)
        diffusions = np.geomspace(
            initial_diffusion, self._sampling_task.diffusion, _PLAN_UPDATES // 2
        ).tolist()
        diffusions += diffusions[-1:] * (_PLAN_UPDATES // 2)
        self._plan = jnp.zeros((task.n_steps, *task.shape), jnp.float32)
        paths = min(256, batch_limit(task))
        for i, start in enumerate(model.starts(rng, _PLAN_UPDATES)):
            annealed_task = on_device(model.task.replace(diffusion=diffusions[i]))
            # After the annealing, the step size falls as 1/i, which averages out sampling noise.
            rate = min(1, 4 / max(i - _PLAN_UPDATES // 2, 1))
            arguments = self._feedback, self._plan, model.batch(start[None]), new_key(rng)[None]
            self._plan += rate * _plan_update(annealed_task, *arguments, n_paths=paths)

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the MPPI controls for E episodes, at positions x (E, N, d) and steps k (E,).

        This also sets `effective_sample_size`. Paths are sampled in batches that fit in memory.
        """

        def decide(episodes: np.ndarray, n_paths: int, draw: int) -> Array:
            positions_now, steps_now = x[episodes], k[episodes]
            keys = sampling_keys(positions_now, steps_now, self.seed, draw)
            inputs = self._model.batch(positions_now), steps_now, keys
            return _estimate_controls(
                self._device_task, self._feedback, self._plan, *inputs, n_paths
            )

        average = boltzmann_average(decide, self._sampling_task, k, self.n_paths)
        self.effective_sample_size = average.effective_size.astype(float)
        return average.mean.T.reshape(x.shape)


def build(task: Task, seed: int, n_paths: int = 128) -> Controller:
    """Build MPPI, which samples the task's own noise if it can, and otherwise the actions."""
    return (Mppi if TaskInfo(task).is_matched else ActionMppi)(task, seed, n_paths)


class _NominalControl(Guide):
    """The nominal control ū that paths are sampled around: an open-loop plan plus LQ feedback."""

    plan: Array
    feedback: Regulator

    def __call__(self, k: Array, seen: GuideInputs) -> Batch:
        return self.plan[k, ..., None] + self.feedback(k, seen)


def _path_costs(
    task: Task, feedback: Regulator, plan: Array, x: Batch, k: Array, noise: Array
) -> Values:
    """Return the cost of each path from x at step k, under the controls `plan` plus `feedback`.

    The cost includes the likelihood-ratio term that corrects for sampling under those controls, so
    exp(−β·cost) is the path's importance weight.
    """
    law = law_of(task, _NominalControl(plan, feedback))
    return simulate(
        task, law, x, noise, step_cost=lambda step: step_path_cost(task, step), first=k
    ).cost


def _smoothing_weights(task: Task, k: Array, first: Array) -> Array:
    """Return Gaussian weights for smoothing over the task's n steps, of shape (len(k), n).

    Row i is centred on step k[i], sums to 1, and is zero before step first[i].
    """
    j = jnp.arange(task.n_steps)
    distance = (j - k[:, None]).astype(jnp.float32) / (_SMOOTHING * task.n_steps)
    return jax.nn.softmax(-(distance**2) / 2, where=j >= first[:, None])


@kernel("n_paths", style="tight")
def _estimate_controls(
    task: Task, feedback: Regulator, plan: Array, x: Batch, k: Array, keys: Array, n_paths: int
) -> Array:
    """Return the MPPI controls for E episodes, at positions x (N, d, E) and steps k (E,).

    Each episode samples `n_paths` paths under the nominal control, `plan` plus `feedback`. Its
    control is the nominal one plus the paths' cost-weighted mean noise, expressed as a control. The
    noise is averaged over the next few steps to reduce the variance. The result is an `Average`
    packed into one array.
    """
    noise = episode_noise(task, keys, n_paths, antithetic=True)
    costs = _path_costs(
        task, feedback, plan, jnp.repeat(x, n_paths, -1), jnp.repeat(k, n_paths), noise
    )
    window = jnp.repeat(_smoothing_weights(task, k, k).T, n_paths, -1)
    kicks = jnp.sum(window[:, None, None] * noise, 0) * dynamics.noise_scale(task) / task.dt
    nominal = jnp.moveaxis(plan[k], 0, -1) + feedback(k, guide_inputs(task, k, x))
    controls = nominal[..., None] + kicks.reshape(*x.shape, n_paths)
    return weighted_mean(task, costs.reshape(-1, n_paths), controls).packed()


@kernel("n_paths", style="tight")
def _plan_update(
    task: Task, feedback: Regulator, plan: Array, x: Batch, keys: Array, n_paths: int
) -> Array:
    """Return the MPPI correction to `plan`, the open-loop controls (n, N, d) of all n steps.

    `n_paths` paths run from the single start x, under `plan` plus `feedback`. The correction is
    their cost-weighted mean noise, expressed as a control and smoothed over time. It is 0 if all
    paths diverge.
    """
    noise, steps = episode_noise(task, keys, n_paths, antithetic=True), jnp.arange(task.n_steps)
    costs = _path_costs(task, feedback, plan, jnp.repeat(x, n_paths, -1), steps[:1], noise)
    mean = weighted_mean(task, costs[None], noise.reshape(task.n_steps, -1, 1, n_paths)).mean
    kicks = mean.reshape(task.n_steps, -1) * dynamics.noise_scale(task) / task.dt
    return jnp.nan_to_num(_smoothing_weights(task, steps, 0 * steps) @ kicks).reshape(plan.shape)
