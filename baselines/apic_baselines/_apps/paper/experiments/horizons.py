"""Figs. 4 and 5A: optimal control without noise, at several horizons."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

from apic_baselines._apps.paper.experiments.fields import energy
from apic_baselines._apps.paper.experiments.noisy import load_unlimited
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_gym import GaussianMixture, Springs, Task, load_task
from apic_gym._interface import TaskSource, fields

NETWORK_HORIZONS = (0.1, 0.5, 1.0)
BARRIER_HORIZONS = (0.01, 0.05, 0.1, 0.12)
LONG_HORIZONS = (1.0, 2.0, 3.0)


@dataclasses.dataclass(frozen=True)
class NoiselessRun:
    """A task without noise, and one episode of it.

    In the shapes below, n counts the steps, N the particles and d the dimensions.
    """

    task: Task
    rollout: Rollout

    @property
    def positions(self) -> np.ndarray:
        """The positions x, (n + 1, N, d)."""
        return self.rollout.positions[0].astype(float)

    @property
    def speeds(self) -> np.ndarray:
        """The magnitude |u_i| of each particle's control at each step, (n, N)."""
        return np.linalg.norm(self.rollout.controls[0].astype(float), axis=-1)

    @property
    def work(self) -> float:
        """The episode's control effort W = Σ|u|²·dt, which the paper calls work."""
        return float(self.rollout.work[0])

    @property
    def energies(self) -> np.ndarray:
        """The potential energy V at each time, (n + 1,)."""
        return energy(fields.as_part(self.task.potential), self.positions)


def run_noiseless(task: Task, policy: str = "pontryagin") -> NoiselessRun:
    """Run one episode under the named controller, with no effective limit on the control."""
    task = load_unlimited(task)
    return NoiselessRun(task, rollout(make_policy(policy, task), task))


class ExponentialDecay(NamedTuple):
    """The parameters of an exponential decay, V/V₀ = amplitude·exp(−t/time) + offset."""

    amplitude: float
    time: float
    offset: float


@dataclasses.dataclass(frozen=True)
class GatheringRuns:
    """The runs of Fig. 4, in which a spring network spreads onto a circle.

    Attributes:
        uncontrolled: the network's relaxation without control.
        runs: the optimally controlled network at each horizon.
    """

    uncontrolled: NoiselessRun
    runs: list[NoiselessRun]

    def fit_relaxation(self) -> ExponentialDecay:
        """Fit an exponential decay to the potential energy of the uncontrolled network."""
        energies = self.uncontrolled.energies
        times = self.uncontrolled.task.dt * np.arange(len(energies))
        fit, _ = curve_fit(
            lambda t, a, tau, c: a * np.exp(-t / tau) + c,
            times,
            energies / energies[0],
            (1, times[-1] / 4, 0),
            bounds=(0, np.inf),
        )
        return ExponentialDecay(*fit.tolist())


def run_gathering(
    cutoff: float | None = None, horizons: Iterable[float] = NETWORK_HORIZONS
) -> GatheringRuns:
    """Run the experiment of Fig. 4: a spring network without control, and steered at each horizon.

    Springs link the pairs of particles within `cutoff` of each other, or all pairs if it is None.
    """
    task = load_task("gather-spread")
    ((_, springs),) = fields.terms(task.potential)
    assert isinstance(springs, Springs)
    task = task.replace(potential=Springs(springs.stiffness, springs.rest_length, cutoff))
    return GatheringRuns(
        run_noiseless(task, "zero"), [run_noiseless(task.replace(horizon=t)) for t in horizons]
    )


@dataclasses.dataclass(frozen=True)
class BarrierRuns:
    """The runs of Fig. 5A, in which one particle is steered to a target at several horizons.

    Attributes:
        short: the runs at the paper's horizons.
        long: the runs at longer horizons, over which the landscape can bend the path.
        caption: the runs at the paper's horizons, with the amplitude ν and variance σ² that the
            figure's caption gives. The paper's text gives other values.
    """

    short: list[NoiselessRun]
    long: list[NoiselessRun]
    caption: list[NoiselessRun]


def run_barrier(source: TaskSource = "barrier") -> BarrierRuns:
    """Run the experiment of Fig. 5A: steer one particle optimally at each horizon.

    The paper's text and the figure's caption give different landscapes, so the paper's horizons are
    run on both. The longer horizons use the text's landscape, and keep the number of steps fixed.
    """
    task = load_task(source)
    ((_, wells),) = fields.terms(task.potential)
    assert isinstance(wells, GaussianMixture)
    hills = GaussianMixture(wells.centres, amplitude=0.01, variance=0.05)
    caption_task = task.replace(potential=hills, running_cost=2 * hills)
    return BarrierRuns(
        short=[run_noiseless(task.replace(horizon=t)) for t in BARRIER_HORIZONS],
        long=[run_noiseless(task.replace(horizon=t, dt=t / task.n_steps)) for t in LONG_HORIZONS],
        caption=[run_noiseless(caption_task.replace(horizon=t)) for t in BARRIER_HORIZONS],
    )


def offsets_from_chord(path: np.ndarray) -> np.ndarray:
    """Return the signed distances of a 2D path (n + 1, ..., 2) from the line through its ends."""
    chord, x = path[-1] - path[0], path - path[0]
    return (chord[..., 0] * x[..., 1] - chord[..., 1] * x[..., 0]) / np.linalg.norm(chord, axis=-1)
