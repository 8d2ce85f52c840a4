"""Turning a density into a `Mixture`: in closed form, on a grid, or else by annealing."""

import functools

import numpy as np

from apic_gym._core import checks
from apic_gym._parts.equilibrium.annealing import anneal
from apic_gym._parts.equilibrium.density import Density
from apic_gym._parts.equilibrium.mixture import Mixture
from apic_gym._parts.equilibrium.wells import NEGLIGIBLE, Unconfined, Wells, curvature, find_wells

_MOST_COORDINATES = 256  # Beyond this, finding the wells and annealing would take minutes.
# For each number of coordinates, the fewest and the most points on each axis of a grid.
_POINTS = {1: (2048, 2**17), 2: (128, 1024), 3: (48, 128)}
_POINTS_PER_WIDTH = 3  # The grid aims at so many points in a well's width, and needs one.
_MOST_WIDENINGS = 12  # Each lets the box double.
_BLUR = 0.5  # In cells. A blur of this width leaves a ripple of 1% in the density.
_QUADRATIC_TOLERANCE = 1e-5  # Relative. The energy's own numbers may have single precision.


@functools.lru_cache(16)
def fit_mixture(density: Density) -> Mixture:
    """Return a mixture that is distributed as the density. It does not depend on any seed."""
    remedy = "give a function that draws the start"
    checks.at_most("coordinates", density.size, _MOST_COORDINATES, remedy)
    rng = np.random.default_rng(0)
    wells = find_wells(density, rng)
    return _gaussian(density, wells) or _on_grid(density, wells) or anneal(density, wells, rng)


def _gaussian(density: Density, wells: Wells) -> Mixture | None:
    """Return the exact Gaussian, or None unless the energy is quadratic wherever it was probed."""
    hessian, x = curvature(density, wells), wells.points[0]
    rates, axes = np.linalg.eigh(hessian)
    if density.periods.any() or not rates.min() > 0:
        return None
    mean = x - np.linalg.solve(hessian, density.slopes(x))
    lowest, offsets = density.energies(mean), wells.probes - mean
    rises = np.sum(offsets @ hessian * offsets, 1) / 2
    errors = np.abs(density.energies(wells.probes) - lowest - rises)
    if not np.all(errors <= _QUADRATIC_TOLERANCE * (1 + rises)):
        return None
    free_energy = lowest + np.log(rates / (2 * np.pi)).sum() / 2
    spread = axes / np.sqrt(rates) @ axes.T
    return Mixture.of(density.near, mean[None], np.ones(1), spread, free_energy)


def _on_grid(density: Density, wells: Wells) -> Mixture | None:
    """Return the density on a grid, or None if no affordable grid resolves all its wells."""
    if density.size not in _POINTS:
        return None
    fewest, most = _POINTS[density.size]
    box, narrowest = _covering_box(density, wells), wells.widths.min(0)
    needed = np.ptp(box, axis=0) / narrowest
    if needed.max() > most:
        return None
    counts = np.clip(_POINTS_PER_WIDTH * needed, fewest, most).astype(int)
    points, spacing = _cell_centres(box, counts), np.ptp(box, axis=0) / counts
    energies = density.energies(points)
    weights = np.exp(energies.min() - energies)
    free_energy = energies.min() - np.log(weights.sum() * spacing.prod())
    for axis in range(density.size):  # Take off the variance that the blur will add.
        neighbours = np.roll(weights, 1, axis) + np.roll(weights, -1, axis)
        weights = weights - _BLUR**2 / 2 * (neighbours - 2 * weights)
    is_kept = weights > np.exp(-NEGLIGIBLE)
    spread = np.diag(_BLUR * spacing)
    return Mixture.of(density.near, points[is_kept], weights[is_kept], spread, free_energy)


def _covering_box(density: Density, wells: Wells) -> np.ndarray:
    """Return the corners, (2, N·d), of a box on whose faces the density is negligible."""
    outwards, is_periodic = np.array([[-1], [1]]), density.periods > 0
    inner = np.stack([wells.points.min(0), wells.points.max(0)])
    box = np.where(is_periodic, density.periodic_box, inner + 8 * outwards * wells.widths.max(0))
    counts = np.full(density.size, _POINTS[density.size][0])
    for _ in range(_MOST_WIDENINGS):
        points, extent = _cell_centres(box, counts), np.ptp(box, axis=0)
        mass = points[density.energies(points) < wells.lowest + NEGLIGIBLE]
        mass = np.concatenate([mass, inner])
        needed = np.stack([mass.min(0), mass.max(0)]) + 1.5 * outwards * extent / counts
        is_cut = (outwards * (needed - box) > 0) & ~is_periodic
        if not is_cut.any():
            return np.where(is_periodic, box, needed)
        box = box + is_cut * outwards * extent / 2
    raise Unconfined


def _cell_centres(box: np.ndarray, counts: np.ndarray) -> np.ndarray:
    fractions = (np.moveaxis(np.indices(counts.tolist()), 0, -1) + 0.5) / counts
    return box[0] + np.ptp(box, axis=0) * fractions
