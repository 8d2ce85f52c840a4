"""Convert a temperature to the thermal energy kT in a landscape's unit of energy."""

import re

from scipy import constants

_GAS_CONSTANT_KJ = constants.gas_constant / 1000
# Boltzmann's constant in each unit, per kelvin.
BOLTZMANN = {
    "kJ/mol": _GAS_CONSTANT_KJ,
    "kcal/mol": _GAS_CONSTANT_KJ / constants.calorie,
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
    """Return the standard spelling of an energy unit, or None if the unit is unknown.

    For example, "kJ mol^-1" gives "kJ/mol".
    """
    spellings = {_normalise_unit(unit): unit for unit in UNITS} | _ALIASES
    return spellings.get(_normalise_unit(text))


def thermal_energy(unit: str, temperature: float) -> float:
    """Return kT in `unit`, to six significant digits, for a temperature in kelvin."""
    return 1.0 if unit == "kT" else float(f"{BOLTZMANN[unit] * temperature:.6g}")


def _normalise_unit(unit: str) -> str:
    """Reduce a unit to its lower-case letters, so that different spellings compare equal."""
    return re.sub(r"[^a-z]", "", unit.lower()).replace("mole", "mol")
