"""Numbers as spreadsheets, word processors and Fortran programs spell them."""

import array
import re

import numpy as np

from apic_gym._io.messages import quoted

# What programs write for a missing value, including spreadsheets' errors such as #DIV/0!.
MISSING = r"(?:#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[AVD]\b|(?i:n/?a|null|none)\b)"
TRUTHS = {"true": 1.0, "false": 0.0}  # As pandas and spreadsheets write a column of flags.
_SPOILT = re.compile(rf"{MISSING}|\W*+\d[\W\deE]*")
_RESPELT = str.maketrans({"−": "-", "–": "-", "∞": "inf", ",": ".", "D": "e", "d": "e", "'": ""})
# Fortran drops the E from an exponent of three digits: 0.25000-101. Asking for three decimals
# keeps a range such as 1.5-100 from being read in this way.
_WITHOUT_E = re.compile(r"([-+]?\d?\.\d{3,})([-+][1-3]\d\d)")
# In fields of fixed width, a minus sign takes the place of the space between two numbers.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")
_TOUCHING_EXPONENT = re.compile(r"(\.\d+[EeDd]?[-+]\d{2,3})(?=-\d*\.\d)")


def number(cell: str) -> float | None:
    """The number in a cell, if it holds one."""
    try:
        return float(cell)
    except ValueError:
        cell = cell.translate(_RESPELT)  # This is slow, so plain numbers are spared it.
    try:
        return float(cell)
    except ValueError:
        found = _WITHOUT_E.fullmatch(cell)
        return float(f"{found[1]}e{found[2]}") if found else None


def is_like_a_number(cell: str) -> bool:
    """Whether a cell holds a number, a damaged number, or a mark for a missing one."""
    return number(cell) is not None or bool(_SPOILT.fullmatch(cell))


def spaced_out(text: str) -> str:
    """Put a space between an exponent and a negative number that touches it.

    Numbers without exponents are left alone, since in a table 0.5-1.0 may be the range of a bin.
    """
    return _TOUCHING_EXPONENT.sub(r"\1 ", text)


def stream(text: str) -> np.ndarray:
    """All the numbers in a text that holds nothing else, wherever its lines break."""
    values = array.array("d")
    for found in re.finditer(r"\S+", text):
        try:
            values.append(float(found[0]))
        except ValueError:
            for value in map(number, _TOUCHING.split(found[0])):
                if value is None:
                    raise ValueError(
                        f"{quoted(found[0])} is no number: is the file damaged?"
                    ) from None
                values.append(value)
    return np.array(values)
