"""Figs. 4 and 5A: optimal control without noise, at several horizons."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

from apic_baselines._apps.paper.experiments.fields import energy
from apic_baselines._apps.paper.experiments.noisy import unlimited
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import Rollout, rollout
from apic_gym import GaussianMixture, Springs, Task, load_task
from apic_gym._interface import as_part, terms
from apic_gym._interface.support import TaskSource

NETWORK_HORIZONS = (0.1, 0.5, 1.0)
BARRIER_HORIZONS = (0.01, 0.05, 0.1, 0.12)
LONG_HORIZONS = (1.0, 2.0, 3.0)


@dataclasses.dataclass(frozen=True)
class Run:
    """One episode without noise."""

    task: Task
    rollout: Rollout

    @property
    def positions(self) -> np.ndarray:
        """x, (n + 1, N, d)."""
        return self.rollout.positions[0].astype(float)

    @property
    def speeds(self) -> np.ndarray:
        """|u_i|, (n, N)."""
        return np.linalg.norm(self.rollout.controls[0].astype(float), axis=-1)

    @property
    def work(self) -> float:
        """W."""
        return float(self.rollout.work[0])

    @property
    def energies(self) -> np.ndarray:
        """V, (n + 1,)."""
        return energy(as_part(self.task.potential), self.positions)


def play(task: Task, policy: str = "pontryagin") -> Run:
    """Play one episode."""
    task = unlimited(task)
    return Run(task, rollout(make_policy(policy, task), task))


class Decay(NamedTuple):
    """V/V₀ = amplitude·exp(−t/time) + rest."""

    amplitude: float
    time: float
    rest: float


@dataclasses.dataclass(frozen=True)
class Network:
    """A spring network, left alone and steered at each horizon."""

    free: Run
    runs: list[Run]

    def relaxation(self) -> Decay:
        """The best fit to the energy of the network that is left alone."""
        energies = self.free.energies
        times = self.free.task.dt * np.arange(len(energies))
        fit, _ = curve_fit(
            lambda t, a, tau, c: a * np.exp(-t / tau) + c,
            times,
            energies / energies[0],
            (1, times[-1] / 4, 0),
            bounds=(0, np.inf),
        )
        return Decay(*fit.tolist())


def network(cutoff: float | None = None, horizons: Iterable[float] = NETWORK_HORIZONS) -> Network:
    """Fig. 4, with all pairs linked or only those within `cutoff`."""
    task = load_task("gather-spread")
    ((_, springs),) = terms(task.potential)
    assert isinstance(springs, Springs)
    task = task.replace(potential=Springs(springs.stiffness, springs.rest_length, cutoff))
    return Network(play(task, "zero"), [play(task.replace(horizon=t)) for t in horizons])


@dataclasses.dataclass(frozen=True)
class Barrier:
    """Fig. 5A.

    Attributes:
        short: at the paper's horizons.
        long: at horizons that let the landscape bend the path.
        caption: at the paper's horizons, with the ν and σ² of its caption in place of its text's.
    """

    short: list[Run]
    long: list[Run]
    caption: list[Run]


def barrier(source: TaskSource = "barrier") -> Barrier:
    """Solve the task at each horizon."""
    task = load_task(source)
    ((_, wells),) = terms(task.potential)
    assert isinstance(wells, GaussianMixture)
    hills = GaussianMixture(wells.centres, amplitude=0.01, variance=0.05)
    other = task.replace(potential=hills, running_cost=2 * hills)
    return Barrier(
        short=[play(task.replace(horizon=t)) for t in BARRIER_HORIZONS],
        long=[play(task.replace(horizon=t, dt=t / task.n_steps)) for t in LONG_HORIZONS],
        caption=[play(other.replace(horizon=t)) for t in BARRIER_HORIZONS],
    )


def offsets(path: np.ndarray) -> np.ndarray:
    """The signed distance of a plane path (n + 1, ..., 2) from the line through its ends."""
    chord, x = path[-1] - path[0], path - path[0]
    return (chord[..., 0] * x[..., 1] - chord[..., 1] * x[..., 0]) / np.linalg.norm(chord, axis=-1)
