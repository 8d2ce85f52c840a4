"""`EquilibriumStart`, and the temperature and the free energies of a task."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.noise import diffusions
from apic_gym._core.part import Scaled, as_part
from apic_gym._core.spaces import Curved
from apic_gym._core.starts import Centre, Start, checked_positions
from apic_gym._core.task import Task, count_pinned, space_of
from apic_gym._core.types import Positions
from apic_gym._io.messages import error_context
from apic_gym._parts.equilibrium.density import Density
from apic_gym._parts.equilibrium.fitting import fit_mixture
from apic_gym._parts.equilibrium.mixture import Mixture
from apic_gym._parts.equilibrium.wells import NEGLIGIBLE, Unconfined
from apic_gym._xla.forks import has_started
from apic_gym._xla.kernels import ByIdentity


class EquilibriumStart(Start):
    """A start from Boltzmann's distribution in the task's own energy, over all of its wells.

    The energy is the potential at time 0, plus that of a `PotentialControl` at its initial λ. The
    temperature is kT = η·D. A flow is ignored. If the task changes, the distribution follows it.

    It is exact for a quadratic energy, and comes from a fine grid in up to three coordinates.
    Otherwise each episode starts from one of several thousand configurations, found by annealing.

    Args:
        near: any plausible positions (N, d), or the path of an XYZ file. They give the shape, and a
            place to begin looking for the wells.
    """

    name = "equilibrium"

    _mixture: Mixture | None = eqx.field(repr=False)
    # The `Density` from which to compute the mixture, once that may start JAX.
    _pending: ByIdentity | None = eqx.field(static=True, repr=False)

    def __init__(self, near: Centre) -> None:
        self.centre = checked_positions("near", near)
        self._mixture = self._pending = None

    @property
    def near(self) -> np.ndarray:
        """The positions that were given."""
        return self.centre

    def __call__(self, key: PRNGKeyArray) -> Positions:
        return self._detached()(key)

    @property
    def reach(self) -> float:
        return np.inf

    def _quantiles(self, fractions: np.ndarray) -> np.ndarray:
        return self._detached()._quantiles(fractions)

    def _for_task(self, task: Task) -> Start:
        with error_context("start"):
            density = boltzmann_density(task, self.centre)
        start = self._with(None, ByIdentity(density))
        # Starting JAX would keep the process from forking, so the first use may have to do this.
        return start._computed() if has_started() else start

    def _computed(self) -> "EquilibriumStart":
        return self if self._pending is None else self._with(self._detached(), None)

    def _detached(self) -> Mixture:
        if self._mixture is not None:
            return self._mixture
        if self._pending is None:
            raise ValueError("an EquilibriumStart depends on its task: draw from task.start")
        with error_context("start"):
            return equilibrium_of(self._pending.value)

    def _with(self, mixture: Mixture | None, pending: ByIdentity | None) -> "EquilibriumStart":
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _mixture=mixture, _pending=pending)
        return copy


def thermal_energy(task: Task) -> float | None:
    """Return kT = η·D, or None if the task has no noise that defines one temperature.

    D includes the ambient diffusion if that gives every coordinate the same total.
    """
    totals = diffusions(task)[: task.shape[0] - count_pinned(task)]
    diffusion = totals.max() if np.ptp(totals) <= 1e-6 * totals.max() else task.diffusion
    return float(task.friction * diffusion) or None


def boltzmann_density(task: Task, near: np.ndarray, at_end: bool = False) -> Density:
    """Return Boltzmann's distribution in the task's energy at its start, or else at its horizon."""
    actuator = potential_control_of(task)
    numbers = task.potential, actuator, task.diffusion, task.ambient_diffusion, task.friction
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(numbers)):
        raise ValueError("an equilibrium cannot follow numbers that JAX traces: use another start")
    if isinstance(task.space, Curved) or count_pinned(task):
        raise ValueError("an equilibrium needs a flat or periodic space, without pinned wells")
    if (temperature := thermal_energy(task)) is None:
        raise ValueError("an equilibrium needs one temperature: give a diffusion above zero")
    energy: Any = as_part(task.potential)._at(task.horizon if at_end else 0.0)
    if actuator is not None:
        energy += actuator._final_energy if at_end else actuator._initial_energy
    return Density(Scaled(energy, 1 / temperature), near, space_of(task))


def equilibrium_of(density: Density) -> Mixture:
    """Return Boltzmann's distribution as a mixture, or raise ValueError if there is none."""
    try:
        return fit_mixture(density)
    except Unconfined:
        raise ValueError(
            f"the energy has no equilibrium, since it does not rise by {NEGLIGIBLE:g} kT in every "
            "direction: confine the particles, as with a harmonic trap"
        ) from None
