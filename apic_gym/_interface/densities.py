"""Densities over a task's positions: evaluating them, and drawing from them."""

from apic_gym._parts.equilibrium.density import Density
from apic_gym._parts.equilibrium.fitting import fit_mixture
from apic_gym._parts.equilibrium.start import boltzmann_density, equilibrium_of
from apic_gym._parts.equilibrium.wells import Unconfined

__all__ = ["Density", "Unconfined", "boltzmann_density", "equilibrium_of", "fit_mixture"]
