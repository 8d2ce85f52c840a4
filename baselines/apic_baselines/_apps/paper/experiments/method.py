"""Fig. 2: the paths that APIC samples to choose one control, and that control as D tends to 0."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from apic_baselines._apps.paper.experiments.fields import single_particle_task
from apic_baselines._apps.paper.experiments.noisy import load_unlimited
from apic_baselines._controllers.registry import make_policy
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.base import Guide, Uncontrolled
from apic_baselines._optimum.guides.base import sample as sample_paths
from apic_baselines._optimum.model import Model
from apic_baselines._theory.path_integral import weights
from apic_gym import Task

DIFFUSIONS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5)
FEW_PATHS = 20  # The number of paths that the paper samples.
MANY_PATHS = 20_000
_SEEDS = 4


@dataclasses.dataclass(frozen=True)
class WeightedPaths:
    """Sampled paths (paths, times, d), and their importance weights, which sum to 1."""

    paths: np.ndarray
    weights: np.ndarray

    @property
    def effective_size(self) -> float:
        """The effective sample size, 1/Σw²."""
        return float(1 / np.sum(self.weights**2))


@dataclasses.dataclass(frozen=True)
class ZeroNoiseErrors:
    """The relative error of APIC's first control against Pontryagin's, at each diffusion D.

    Attributes:
        diffusions: the values of D, in decreasing order.
        few: the errors with `FEW_PATHS` uncontrolled paths, as in the paper.
        many: the errors with `MANY_PATHS` uncontrolled paths.
        guided: the errors with `FEW_PATHS` paths, sampled under the solver's feedback law.
        effective_sizes: the mean effective sample size of the `MANY_PATHS` paths.
    """

    diffusions: Sequence[float]
    few: list[float]
    many: list[float]
    guided: list[float]
    effective_sizes: list[float]


@dataclasses.dataclass(frozen=True)
class SamplingExperiment:
    """The data of Fig. 2: sampled paths, and APIC's errors as the diffusion D falls.

    The `unguided` paths have no control, and the `guided` ones follow the solver's feedback law.
    """

    task: Task
    unguided: WeightedPaths
    guided: WeightedPaths
    errors: ZeroNoiseErrors


def run_sampling_experiment() -> SamplingExperiment:
    """Run the experiments of Fig. 2 on one particle of the default task."""
    task = single_particle_task(load_unlimited("default"))
    unguided = sample_weighted_paths(task, Uncontrolled())
    guided = sample_weighted_paths(task, solution(task).guide)
    return SamplingExperiment(task, unguided, guided, measure_zero_noise_errors(task))


def sample_weighted_paths(task: Task, guide: Guide) -> WeightedPaths:
    """Sample 20 paths, as the paper does, under the feedback law `guide`, and weight them.

    The importance weight of a path falls exponentially with its cost. The seed is fixed, so every
    guide gets the same noise.
    """
    model = Model(task)
    rng = np.random.default_rng(0)
    paths, _, costs = sample_paths(model, guide, model.starts(rng, FEW_PATHS), rng)
    return WeightedPaths(paths, np.asarray(weights(task, jnp.asarray(costs - costs.min())), float))


def measure_zero_noise_errors(
    task: Task, diffusions: Sequence[float] = DIFFUSIONS
) -> ZeroNoiseErrors:
    """Measure how far APIC's first control is from Pontryagin's at each of the `diffusions`.

    APIC estimates the control from sampled paths, and Pontryagin's control is the optimum without
    noise. Each error is relative to the size of Pontryagin's control, and is a root mean square
    over seeds.
    """
    start = np.append(task.start, 0)  # The first observation: the positions, then the time.
    exact = make_policy("pontryagin", task.replace(diffusion=0.0)).predict(start)[0]

    def first_control_error(
        name: str, n_paths: int, diffusion: float, seed: int
    ) -> tuple[float, float]:
        """Return the first control's squared relative error, and the effective sample size."""
        policy = make_policy(name, task.replace(diffusion=diffusion), seed, n_paths=n_paths)
        error = policy.predict(start)[0] - exact
        return np.sum(error**2) / np.sum(exact**2), policy.effective_sample_size

    def rms_errors(name: str, n_paths: int) -> tuple[list[float], list[float]]:
        """Return the rms error and the mean effective sample size at each diffusion."""
        results = [
            [first_control_error(name, n_paths, d, seed) for seed in range(_SEEDS)]
            for d in diffusions
        ]
        squares, sizes = np.mean(results, 1).T
        return np.sqrt(squares).tolist(), sizes.tolist()

    many, sizes = rms_errors("apic-paper", MANY_PATHS)
    few, _ = rms_errors("apic-paper", FEW_PATHS)
    guided, _ = rms_errors("apic", FEW_PATHS)
    return ZeroNoiseErrors(diffusions, few, many, guided, sizes)
