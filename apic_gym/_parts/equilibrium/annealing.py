"""Sequential Monte Carlo: cooling a population from a wide Gaussian to a density with many wells.

The population follows the densities exp(−(1 − s)·R − s·E) as s goes from 0 to 1, where R is the
Gaussian's energy. Reweighting moves mass between wells, however high the barriers between them, and
Hamiltonian Monte Carlo mixes it within each well.
"""

from typing import NamedTuple

import numpy as np

from apic_gym._parts.equilibrium.density import Density
from apic_gym._parts.equilibrium.mixture import Mixture
from apic_gym._parts.equilibrium.wells import Wells, curvature

_POPULATION_NUMBERS = 2**18  # The coordinates of all members together, which bounds the time.
_FEWEST_MEMBERS, _MOST_MEMBERS = 2048, 2**15
_KEPT_SHARE = 0.7  # Each step of s keeps this share of the effective population.
_TRAJECTORIES, _LEAPS = 3, 5  # At each s, and in each trajectory.
_FINAL_ROUNDS = 4  # Of trajectories at s = 1, which separate the copies that resampling made.
_ACCEPTANCE = 0.7  # The share of accepted trajectories at which such a sampler is most efficient.


class _Path(NamedTuple):
    """The energies between the Gaussian's and the density's. Periodic axes begin uniform."""

    density: Density
    centre: np.ndarray
    precisions: np.ndarray

    def reference(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) ** 2 @ self.precisions / 2

    def energies(self, x: np.ndarray, s: float) -> np.ndarray:
        return (1 - s) * self.reference(x) + s * self.density.energies(x)

    def slopes(self, x: np.ndarray, s: float) -> np.ndarray:
        return (1 - s) * self.precisions * (x - self.centre) + s * self.density.slopes(x)


@np.errstate(all="ignore")
def anneal(density: Density, wells: Wells, rng: np.random.Generator) -> Mixture:
    """Return an equally weighted sample of the density."""
    count = int(np.clip(_POPULATION_NUMBERS // density.size, _FEWEST_MEMBERS, _MOST_MEMBERS))
    shape, is_periodic = (2 ** count.bit_length() // 2, density.size), density.periods > 0
    low, high = wells.points.min(0), wells.points.max(0)
    widths = np.where(is_periodic, density.periods, (high - low) / 2 + 2 * wells.widths.max(0))
    path = _Path(density, (low + high) / 2, ~is_periodic / widths**2)
    x = path.centre + widths * np.where(is_periodic, rng.random(shape), rng.standard_normal(shape))
    free_energy = -np.log(np.where(is_periodic, 1, np.sqrt(2 * np.pi)) * widths).sum()

    rates, axes = np.linalg.eigh(curvature(density, wells))
    stiffness, s, step = axes * np.abs(rates) @ axes.T, 0.0, 0.3
    while s < 1:
        excess = density.energies(x) - path.reference(x)
        increase = _largest_increase(excess - excess.min(), 1 - s)
        weights = np.exp(-increase * (excess - excess.min()))
        free_energy += increase * excess.min() - np.log(weights.mean())
        places = (rng.random() + np.arange(len(x))) / len(x)
        x, s = x[np.searchsorted(weights.cumsum() / weights.sum(), places)], s + increase
        # The moves are scaled by the curvature that the energy has in the lowest well.
        metric = np.linalg.inv(np.linalg.cholesky(s * stiffness + np.diag(1 / widths**2)))
        for _ in range(_TRAJECTORIES * (1 if s < 1 else _FINAL_ROUNDS)):
            x, accepted = _trajectory(path, s, x, step * metric, rng)
            step *= np.exp(accepted - _ACCEPTANCE)
    no_blur = np.zeros((density.size, density.size))
    return Mixture.of(density.near, density.wrapped(x), np.ones(len(x)), no_blur, free_energy)


def _largest_increase(excess: np.ndarray, most: float) -> float:
    """Return the largest step of s, up to `most`, whose weights keep enough of the population."""
    finite = excess[np.isfinite(excess)]
    while True:
        weights = np.exp(-most * finite)
        if weights.sum() ** 2 >= _KEPT_SHARE * len(finite) * np.sum(weights**2):
            return most
        most *= 0.8


def _trajectory(
    path: _Path, s: float, x: np.ndarray, metric: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Make one move of Hamiltonian Monte Carlo, and return the positions and the accepted share.

    Each member has its own step, since some wells are stiffer than others.
    """
    steps, momenta = 2 ** rng.uniform(-2, 1, (len(x), 1)), rng.standard_normal(x.shape)
    before, moved = path.energies(x, s) + np.sum(momenta**2, 1) / 2, x
    for leap in range(_LEAPS + 1):
        share = 1 if 0 < leap < _LEAPS else 0.5
        momenta = momenta - share * steps * (path.slopes(moved, s) @ metric.T)
        moved = moved + (leap < _LEAPS) * steps * (momenta @ metric)
    after = path.energies(moved, s) + np.sum(momenta**2, 1) / 2
    is_accepted = np.log(rng.random(len(x))) < before - after
    return np.where(is_accepted[:, None], moved, x), float(is_accepted.mean())
