"""Fig. 2: the paths behind one APIC decision, and that decision as the noise vanishes."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from apic_baselines._apps.paper.experiments.fields import lone_particle
from apic_baselines._apps.paper.experiments.noisy import unlimited
from apic_baselines._controllers.registry import make_policy
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.base import Guide, Uncontrolled
from apic_baselines._optimum.guides.base import sample as sample_paths
from apic_baselines._optimum.model import Model
from apic_baselines._theory.path_integral import weights
from apic_gym import Task

DIFFUSIONS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5)
FEW, MANY = 20, 20_000
_SEEDS = 4


@dataclasses.dataclass(frozen=True)
class Sample:
    """Paths (P, n + 1, d) from the start, and their Boltzmann weights, which sum to 1."""

    paths: np.ndarray
    weights: np.ndarray

    @property
    def effective_size(self) -> float:
        """1/Σw²."""
        return float(1 / np.sum(self.weights**2))


@dataclasses.dataclass(frozen=True)
class Limit:
    """How far APIC's first control is from Pontryagin's, relative to its size, at each D.

    Attributes:
        diffusions: D, falling.
        few: for uncontrolled paths, as many as the paper has.
        many: for a thousand times as many.
        guided: for the paper's number of paths, under the expert's guide.
        effective_sizes: the mean effective size of the `many` paths.
    """

    diffusions: Sequence[float]
    few: list[float]
    many: list[float]
    guided: list[float]
    effective_sizes: list[float]


@dataclasses.dataclass(frozen=True)
class Method:
    """All of Fig. 2."""

    task: Task
    unguided: Sample
    guided: Sample
    limit: Limit


def method() -> Method:
    """One particle of the default task."""
    task = lone_particle(unlimited("default"))
    return Method(
        task, sample(task, Uncontrolled()), sample(task, solution(task).guide), limit(task)
    )


def sample(task: Task, guide: Guide) -> Sample:
    """The paper's number of paths, on the same noise whatever the guide."""
    model, rng = Model(task), np.random.default_rng(0)
    paths, _, costs = sample_paths(model, guide, model.starts(rng, FEW), rng)
    return Sample(paths, np.asarray(weights(task, jnp.asarray(costs - costs.min())), float))


def limit(task: Task, diffusions: Sequence[float] = DIFFUSIONS) -> Limit:
    """Take the root mean square of each error over a few seeds."""
    start = np.append(task.start, 0)
    exact = make_policy("pontryagin", task.replace(diffusion=0.0)).predict(start)[0]

    def decide(name: str, n_paths: int, diffusion: float, seed: int) -> tuple[float, float]:
        policy = make_policy(name, task.replace(diffusion=diffusion), seed, n_paths=n_paths)
        miss = policy.predict(start)[0] - exact
        return np.sum(miss**2) / np.sum(exact**2), policy.effective_sample_size

    def errors(name: str, n_paths: int) -> tuple[list[float], list[float]]:
        found = [[decide(name, n_paths, d, seed) for seed in range(_SEEDS)] for d in diffusions]
        squares, sizes = np.mean(found, 1).T
        return np.sqrt(squares).tolist(), sizes.tolist()

    many, sizes = errors("apic-paper", MANY)
    return Limit(diffusions, errors("apic-paper", FEW)[0], many, errors("apic", FEW)[0], sizes)
