"""Choosing the quadrature nodes with which the sweep integrates over one step's kick.

The kick is the displacement that control and noise give in one step. The nodes are evenly spaced
along each axis, and need not fall on the grid's points.
"""

import numpy as np

from apic_baselines._optimum.methods.grid.mesh import Mesh
from apic_baselines._optimum.methods.grid.sweep import HUGE, Quadrature

# In units of 1/β. A path that costs this much more than another has 3·10⁻⁷ of its weight.
_NEGLIGIBLE_COST = 15
_NOISE_REACH = 6  # In standard deviations. One kick in 10⁹ goes farther.


def kick_quadrature(mesh: Mesh, budget: float) -> Quadrature:
    """Return the nodes for integrating over one step's kick (its control·dt plus noise).

    The nodes resolve the noise, and cover every kick that contributes to the optimal cost. `budget`
    is an upper bound on the control cost of the paths that contribute.
    """
    task, cell = mesh.model.task, mesh.kick_per_cell
    sigma = np.sqrt(2 * task.diffusion * task.dt)
    # A constant control of this size uses up the budget over the horizon.
    speed = np.sqrt(2 * budget / (task.control_weight * task.horizon))
    # Where the noise is negligible, the nodes need only resolve the control.
    finest = speed * task.dt / np.sqrt(mesh.points)
    # The cost-to-go jumps at the border of a stopping region, so then every cell needs a node.
    coarsest = (2 if task.stop is None else 1) * cell
    usual = np.minimum(max(sigma, finest), coarsest)
    # In the last step, a stiff terminal cost narrows the integrand. The cap bounds the time taken.
    stiffness = np.minimum(_terminal_stiffness(mesh), mesh.settings.stiffest_terminal)
    spacing = np.stack([usual / np.sqrt(1 + stiffness), usual]) / cell
    # Nodes beyond the width of the box add nothing. On a periodic axis a kick may wrap around
    # several times, but it is enough to cover half a period plus the reach of the noise.
    farthest = np.where(mesh.axes.wraps, mesh.points / 2 + _NOISE_REACH * sigma / cell, mesh.points)
    longest = _longest_kick(mesh, budget, sigma, speed)
    reach = np.minimum(np.ceil(longest / cell / spacing), farthest // spacing)
    return Quadrature(spacing, reach.astype(int) * mesh.model.driven)


def noise_quadrature(mesh: Mesh, kicks: Quadrature) -> Quadrature:
    """Return nodes for an expectation over the noise alone, at least as dense as `kicks`."""
    task = mesh.model.task
    sigma = np.sqrt(2 * task.diffusion * task.dt) / mesh.kick_per_cell
    spacing = np.minimum(kicks.spacing, sigma)
    return Quadrature(spacing, np.ceil(_NOISE_REACH * sigma / spacing).astype(int))


def _longest_kick(mesh: Mesh, budget: float, sigma: float, speed: float) -> float:
    """Return an upper bound on one step's kick (control·dt plus noise) on the paths that matter.

    No kick costs much more than `budget`, the bound on a whole path's control cost. Where the
    Hamiltonian is conserved, that gives a second bound, from the typical control `speed`, the drift
    and the range of the running cost. `sigma` is the standard deviation of one step's noise.
    """
    model, extremes = mesh.model, mesh.extremes
    dt, weight = model.task.dt, model.task.control_weight
    affordable = np.sqrt(2 * budget * dt / weight + 2 * _NEGLIGIBLE_COST * sigma**2)
    if not (model.is_steady and model.is_invertible):
        return affordable
    running_range = extremes.greatest_running - min(extremes.least_running.min(), HUGE)
    fastest = 2 * (extremes.fastest / model.nonzero_kick_scales).max()
    fastest += 2 * np.sqrt(speed**2 + 2 * running_range / weight)
    return min(affordable, fastest * dt + 7 * sigma)


def _terminal_stiffness(mesh: Mesh) -> np.ndarray:
    """Estimate dt·μ·Ψ″/γ for each axis, from the points around the lowest value of Ψ."""
    task, terminal = mesh.model.task, mesh.fields.terminal
    lowest = np.unravel_index(terminal.argmin(), terminal.shape)
    neighbourhood = terminal[tuple(slice(max(i - 1, 0), i + 2) for i in lowest)]
    return 2 * np.ptp(neighbourhood) / mesh.kick_per_cell**2 * task.dt / task.control_weight
