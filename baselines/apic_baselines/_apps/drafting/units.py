"""The thermal energy in a landscape's own unit."""

import re

from scipy import constants

_GAS = constants.gas_constant / 1000
# Boltzmann's constant in each unit, per kelvin.
BOLTZMANN = {
    "kJ/mol": _GAS,
    "kcal/mol": _GAS / constants.calorie,
    "J/mol": constants.gas_constant,
    "eV": constants.k / constants.eV,
    "meV": 1000 * constants.k / constants.eV,
    "hartree": constants.k / constants.value("Hartree energy"),
    "pN nm": constants.k / 1e-21,
    "zJ": constants.k / 1e-21,
    "J": constants.k,
    "K": 1.0,
}
UNITS = (*BOLTZMANN, "kT")
_ALIASES = {"kbt": "kT", "rt": "kT", "ha": "hartree", "eh": "hartree"}


def known_unit(text: str) -> str | None:
    """Our spelling of a unit of energy, such as "kJ mol^-1"."""
    spellings = {_spelling(unit): unit for unit in UNITS} | _ALIASES
    return spellings.get(_spelling(text))


def thermal_energy(unit: str, temperature: float) -> float:
    """kT, from kelvin."""
    return 1.0 if unit == "kT" else float(f"{BOLTZMANN[unit] * temperature:.6g}")


def _spelling(unit: str) -> str:
    return re.sub(r"[^a-z]", "", unit.lower()).replace("mole", "mol")
