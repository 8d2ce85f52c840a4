"""Finding where a density has its mass, at any scale of length, or that it cannot be normalised."""

from typing import NamedTuple

import numpy as np

from apic_gym._core import fields
from apic_gym._core.checks import POSITION_LIMIT
from apic_gym._parts.equilibrium.density import Density

# A place whose energy is this many kT above the lowest has 10⁻¹¹ times the density, and is ignored.
NEGLIGIBLE = 25.0
# Lengths from 10⁻¹⁴ to the limit on positions, so that the search suits any units.
_SCALES = POSITION_LIMIT * 2.0 ** np.arange(-73, 1)
_FAR = POSITION_LIMIT / 10  # A density with mass at this distance has no end.
_CLOUD_NUMBERS = 2**13  # The coordinates of the random points at each scale.
_DESCENTS = 16  # From the lowest points at each scale, and from as many others.
_ITERATIONS = 120  # Enough to halve a step from the largest scale to the smallest.
_MEASURED_WELLS = 64


class Wells(NamedTuple):
    """The local minima of the energy that are not negligible.

    Attributes:
        points: their flat positions, from the lowest on, (W, N·d). A well may appear many times.
        lowest: the energy at the first.
        widths: at some of the wells, how far each coordinate can move for ½ kT, (≤ W, N·d).
        probes: positions at all scales that were examined on the way, (P, N·d).
    """

    points: np.ndarray
    lowest: float
    widths: np.ndarray
    probes: np.ndarray


@np.errstate(all="ignore")
def find_wells(density: Density, rng: np.random.Generator) -> Wells:
    """Descend from clouds of points of all sizes. Raise ValueError if the mass has no bound."""
    count = max(_CLOUD_NUMBERS // density.size, _DESCENTS)
    offsets = _SCALES[:, None, None] * rng.standard_normal((len(_SCALES), count, density.size))
    clouds = density.near.ravel() + offsets
    lowest = np.argsort(density.energies(clouds), 1)[:, :_DESCENTS, None]
    probes = np.concatenate([np.take_along_axis(clouds, lowest, 1), clouds[:, -_DESCENTS:]], 1)
    probes = np.concatenate([probes.reshape(-1, density.size), _declared_wells(density)])
    x, energies = _descend(density, probes)
    order = np.argsort(energies)
    x, energies = x[order], energies[order]
    if energies[0] == np.inf:
        raise ValueError("its density is 0 or not a number wherever it was tried")
    x = x[energies <= energies[0] + NEGLIGIBLE]
    measured = x[:: -(-len(x) // _MEASURED_WELLS)] if density.size <= 3 else x[:1]
    wells = Wells(x, energies[0], _thermal_widths(density, measured), probes)
    _check_confined(density, wells)
    return wells


def curvature(density: Density, wells: Wells) -> np.ndarray:
    """Return the energy's Hessian at the lowest well, as a secant over its thermal widths."""
    steps = np.diag(wells.widths[0])
    ahead, behind = density.slopes(wells.points[0] + np.stack([steps, -steps]))
    hessian = (ahead - behind) / (2 * wells.widths[0, :, None])
    return (hessian + hessian.T) / 2


def _declared_wells(density: Density) -> np.ndarray:
    """Return `near`, and positions with all particles at each landmark that a part declares."""
    points = fields.landmarks(density.energy, density.near.mean(0)).points
    return np.concatenate([density.near.reshape(1, -1), np.tile(points, len(density.near))])


def _descend(density: Density, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the gradient from each point, with Barzilai and Borwein's steps where they help."""
    energies, slopes = density.energies(x), density.slopes(x)
    lengths = np.linalg.norm(x - density.near.ravel(), axis=1, keepdims=True) / 8 + _SCALES[0]
    for _ in range(_ITERATIONS):
        move = np.nan_to_num(-lengths * slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
        new_energies, new_slopes = density.energies(x + move), density.slopes(x + move)
        bend = np.sum(move * (new_slopes - slopes), 1, keepdims=True)
        secant = lengths**2 / bend * np.linalg.norm(new_slopes, axis=1, keepdims=True)
        is_better = (new_energies < energies)[:, None]
        longer = np.where(bend > 0, np.minimum(secant, 4 * lengths), 2 * lengths)
        lengths = np.where(is_better, np.fmin(longer, POSITION_LIMIT), lengths / 4)
        x, slopes = np.where(is_better, x + move, x), np.where(is_better, new_slopes, slopes)
        energies = np.fmin(energies, new_energies)
    return density.wrapped(x), energies


def _thermal_widths(density: Density, x: np.ndarray) -> np.ndarray:
    """Return, for each point and coordinate, the least scale at which the energy rises by ½.

    That is within a factor of 2 of a harmonic well's standard deviation. Both sides must rise, so
    that a point against a wall has the width of its well.
    """
    widths, floor = np.empty(x.shape), density.energies(x)
    for i, unit in enumerate(np.eye(density.size)):
        steps = np.array([-1, 1])[:, None, None, None] * _SCALES[:, None, None] * unit
        has_risen = np.maximum.accumulate(density.energies(x + steps) > floor + 0.5, 1).all(0)
        widths[:, i] = np.where(has_risen.any(0), _SCALES[has_risen.argmax(0)], _FAR) / 2**0.5
    return np.where(density.periods > 0, np.minimum(widths, density.periods / 4), widths)


def _check_confined(density: Density, wells: Wells) -> None:
    """Raise ValueError if the energy is low at a great distance.

    Descents may miss a flat valley, so this also looks along the Hessian's axes at the lowest well.
    """
    is_open = density.periods == 0
    axes = np.linalg.eigh(np.nan_to_num(curvature(density, wells), posinf=0, neginf=0))[1].T
    rays = np.concatenate([axes, np.eye(density.size)]) * is_open
    ends = wells.points[0] + 2 * _FAR * np.concatenate([rays, -rays])
    is_low = density.energies(ends) <= wells.lowest + NEGLIGIBLE
    low = np.concatenate([wells.points, ends[is_low]])
    if not np.isfinite(wells.lowest) or np.abs(is_open * (low - density.near.ravel())).max() > _FAR:
        raise Unconfined


class Unconfined(ValueError):
    """The density does not fall off in every direction, so it cannot be normalised."""
