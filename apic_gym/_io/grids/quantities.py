"""Detecting grids that hold a bias, a gradient or a probability instead of an energy.

Programs write all of these in the same layouts, so they are told apart by their labels.
"""

import re

import numpy as np

from apic_gym._io.grids.grid import Grid, ReadOptions, name_and_unit
from apic_gym._io.messages import short_repr

_GRADIENT = re.compile(r"\b(z?grad(ient)?s?|der(iv(ative)?s?)?|slope)\b|^[d∂]\w+ ?/ ?[d∂]")
_BIAS = re.compile(r"\bbias(ing)?( (potential|energy))?$")
_ENERGY = re.compile(r"energ|potential|height|\b(free|pmf|fes|ln|log|logp|lnp)\b")
_FORCE = re.compile(r"\b(bias|mean)?forces?\b")
_PROBABILITY = re.compile(
    r"\b(prob(abilit(y|ies))?|pdf|dens(ity)?|distr(ibution)?|targetdist|hist(o|ograms?)?"
    r"|z?counts?|frequenc(y|ies)|populations?|occupancy|visits|samples|rdf|rho)\b|^(p|pro|ρ)$"
)
_ENERGY_UNIT = re.compile(r"(?i)k?(j|cal)\W*mole?(\W*1)?|k_?b?\W?t|m?ev")
# PLUMED names a bias after the method that applies it, as in metad.bias. The exception is
# potential.bias, in which ves_md_linearexpansion writes the potential that it simulates.
_PLUMED_BIAS = re.compile(r"(?i)(?!potential\.)\S+\.r?bias\w*")
_SIMULATOR_FORMATS = ("PLUMED", "GROMACS", "Colvars", "WHAM")  # Prefixes of `Grid.format`.
_REMEDIES = {
    "a gradient or a force": "integrate it first, or give the free energy of that run",
    "a probability or a count": "give the free energy, which is −kT·log of it",
    "a bias": "give the free energy of that run",
}


def is_probability(label: str) -> bool:
    """Return whether a heading names a probability, a density or a count."""
    return _classify_label(label) == "a probability or a count"


def as_energy(grid: Grid, options: ReadOptions) -> Grid:
    """Return the grid for use as an energy, after checking what its label or title says it holds.

    A bias potential from PLUMED is negated, with a warning, since metadynamics builds a bias that
    mirrors the free energy. Any other quantity that is known not to be an energy, such as a
    probability or a gradient, attaches a warning to the grid or raises ValueError, unless the user
    chose the columns.
    """
    label = grid.labels[-1] if grid.labels else ""
    if _PLUMED_BIAS.fullmatch(label):
        heights = np.where(np.isfinite(grid.heights), -grid.heights, grid.heights)
        return grid._replace(heights=heights, labels=(*grid.labels[:-1], f"−{label}")).with_warning(
            f"{label} is a bias, so the heights are its negative, which is proportional to the "
            "free energy. For well-tempered metadynamics with the bias factor γ, give "
            "factor = γ/(γ − 1), or use the output of plumed sum_hills"
        )
    name, unit = name_and_unit(label)
    is_energy = _ENERGY.search(name.lower()) or _ENERGY_UNIT.fullmatch(unit)
    if options.columns:
        return grid
    for text in (label,) if is_energy else (label, grid.title):
        if quantity := _classify_label(text):
            cause = f"{short_repr(text)} is {quantity}, and no energy: {_REMEDIES[quantity]}"
            return refuse_or_warn(grid, options, cause)
    return grid


def refuse_or_warn(grid: Grid, options: ReadOptions, cause: str) -> Grid:
    """Raise ValueError, or return the grid with a warning, because its values are not energies.

    `cause` begins the message. It is an error if the caller needs an energy, or if the file comes
    from a molecular simulation, whose output is wanted for its free energy. Otherwise it is only a
    warning, because a user's own table of a density, say, makes a sensible running cost.
    """
    columns = list(grid.columns) or '"matrix"'
    text = f"{cause}. To use the values as heights all the same, give columns = {columns}"
    if options.needs_energy or grid.format.startswith(_SIMULATOR_FORMATS):
        raise ValueError(text)
    return grid.with_warning(text)


def _classify_label(label: str) -> str:
    """Return which quantity other than an energy a column's label names.

    The result is "a gradient or a force", "a bias" or "a probability or a count", or else "" for an
    energy or an unknown label. The order of the tests matters: "energy gradient" is a gradient, but
    "potential of mean force" is an energy.
    """
    name, unit = name_and_unit(label)
    words = re.sub(r"[\d_.]+", " ", name.lower()).strip("#% ")
    if _GRADIENT.search(words):
        return "a gradient or a force"
    if _BIAS.search(words) and not label.lower().startswith("potential."):
        return "a bias"
    if _ENERGY.search(words) or _ENERGY_UNIT.fullmatch(unit):
        return ""
    if _FORCE.search(words):
        return "a gradient or a force"
    return "a probability or a count" if _PROBABILITY.search(words) else ""
