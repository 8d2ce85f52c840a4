"""Biases, gradients and probabilities, which programs write in the same layouts as energies."""

import re

import numpy as np

from apic_gym._io.grids.grid import Grid, Wishes, name_and_unit
from apic_gym._io.messages import quoted

_GRADIENT = re.compile(r"\b(z?grad(ient)?s?|der(iv(ative)?s?)?|slope)\b|^[d∂]\w+ ?/ ?[d∂]")
_BIAS = re.compile(r"\bbias(ing)?( (potential|energy))?$")
_ENERGY = re.compile(r"energ|potential|height|\b(free|pmf|fes|ln|log|logp|lnp)\b")
_FORCE = re.compile(r"\b(bias|mean)?forces?\b")
_PROBABILITY = re.compile(
    r"\b(prob(abilit(y|ies))?|pdf|dens(ity)?|distr(ibution)?|targetdist|hist(o|ograms?)?"
    r"|z?counts?|frequenc(y|ies)|populations?|occupancy|visits|samples|rdf|rho)\b|^(p|pro|ρ)$"
)
_ENERGY_UNIT = re.compile(r"(?i)k?(j|cal)\W*mole?(\W*1)?|k_?b?\W?t|m?ev")
# PLUMED names a bias after its action, as in metad.bias. The exception is potential.bias, in which
# ves_md_linearexpansion writes the potential that it simulates.
_PLUMED_BIAS = re.compile(r"(?i)(?!potential\.)\S+\.r?bias\w*")
_SIMULATORS = ("PLUMED", "GROMACS", "Colvars", "WHAM")  # How the names of their formats begin.
_REMEDIES = {
    "a gradient or a force": "integrate it first, or give the free energy of that run",
    "a probability or a count": "give the free energy, which is −kT·log of it",
    "a bias": "give the free energy of that run",
}


def is_probability(label: str) -> bool:
    """Whether a heading names a probability, a density or a count."""
    return _quantity(label) == "a probability or a count"


def as_energy(grid: Grid, wishes: Wishes) -> Grid:
    """Negate a bias from PLUMED, and object to any other quantity that is known to be no energy.

    A user who has chosen the columns gets such a quantity as it stands.
    """
    label = grid.labels[-1] if grid.labels else ""
    if _PLUMED_BIAS.fullmatch(label):
        heights = np.where(np.isfinite(grid.heights), -grid.heights, grid.heights)
        return grid._replace(heights=heights, labels=(*grid.labels[:-1], f"−{label}")).warning(
            f"{label} is a bias, so the heights are its negative, which is proportional to the "
            "free energy. For well-tempered metadynamics with the bias factor γ, give "
            "factor = γ/(γ − 1), or use the output of plumed sum_hills"
        )
    name, unit = name_and_unit(label)
    is_energy = _ENERGY.search(name.lower()) or _ENERGY_UNIT.fullmatch(unit)
    for text in () if wishes.columns else (label,) if is_energy else (label, grid.title):
        if quantity := _quantity(text):
            cause = f"{quoted(text)} is {quantity}, and no energy: {_REMEDIES[quantity]}"
            return with_objection(grid, wishes, cause)
    return grid


def with_objection(grid: Grid, wishes: Wishes, cause: str) -> Grid:
    """Refuse heights that are no energies, or only warn if they may be meant as they stand.

    A simulator's output is wanted for its free energy. But a user's own table of a density, say,
    makes a sensible running cost.
    """
    columns = list(grid.columns) or '"matrix"'
    text = f"{cause}. To use the values as heights all the same, give columns = {columns}"
    if wishes.needs_energy or grid.format.startswith(_SIMULATORS):
        raise ValueError(text)
    return grid.warning(text)


def _quantity(label: str) -> str:
    """The key of `_REMEDIES` that a label names, if any."""
    name, unit = name_and_unit(label)
    words = re.sub(r"[\d_.]+", " ", name.lower()).strip("#% ")
    if _GRADIENT.search(words):
        return "a gradient or a force"
    if _BIAS.search(words) and not label.lower().startswith("potential."):
        return "a bias"
    if _ENERGY.search(words) or _ENERGY_UNIT.fullmatch(unit):  # As in "potential of mean force".
        return ""
    if _FORCE.search(words):
        return "a gradient or a force"
    return "a probability or a count" if _PROBABILITY.search(words) else ""
