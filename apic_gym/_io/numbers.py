"""Parsing numbers in the notations of spreadsheets, word processors and Fortran programs."""

import array
import re

import numpy as np

from apic_gym._io.messages import short_repr

# What programs write for a missing value, including spreadsheets' errors such as #DIV/0!.
MISSING = r"(?:#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[AVD]\b|(?i:n/?a|null|none)\b)"
BOOLEANS = {"true": 1.0, "false": 0.0}  # As pandas and spreadsheets write a column of flags.
# A marker for a missing value, or digits among punctuation, such as "(1.0)" or "1.500,6".
_MALFORMED_NUMBER = re.compile(rf"{MISSING}|\W*+\d[\W\deE]*")
# Typeset minus signs, ∞, decimal commas, Fortran's D exponent, and apostrophes, as in 1'000.
_TO_PYTHON_NOTATION = str.maketrans(
    {"−": "-", "–": "-", "∞": "inf", ",": ".", "D": "e", "d": "e", "'": ""}
)
# Fortran drops the E from an exponent of three digits: 0.25000-101. The pattern requires three
# decimals, so that a range such as 1.5-100 is not mistaken for such a number.
_WITHOUT_E = re.compile(r"([-+]?\d?\.\d{3,})([-+][1-3]\d\d)")
# In fields of fixed width, a minus sign takes the place of the space between two numbers.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")
_TOUCHING_EXPONENT = re.compile(r"(\.\d+[EeDd]?[-+]\d{2,3})(?=-\d*\.\d)")


def parse_number(cell: str) -> float | None:
    """Return the number in a table cell, or None if the cell does not hold one.

    Besides Python's notation, this accepts "1,5" (a decimal comma), "1'000", a typeset minus sign,
    "∞", and Fortran's "1.5D+02" and "0.250-101" (an exponent without its E).
    """
    try:
        return float(cell)
    except ValueError:
        cell = cell.translate(_TO_PYTHON_NOTATION)  # This is slow, so it is only a fallback.
    try:
        return float(cell)
    except ValueError:
        found = _WITHOUT_E.fullmatch(cell)
        return float(f"{found[1]}e{found[2]}") if found else None


def looks_like_number(cell: str) -> bool:
    """Return whether a cell holds a number, a malformed number, or a missing-value marker."""
    return parse_number(cell) is not None or bool(_MALFORMED_NUMBER.fullmatch(cell))


def separate_touching_numbers(text: str) -> str:
    """Insert a space between an exponent and a negative number that directly follows it.

    For example, "0.1E+01-0.2E+01" becomes "0.1E+01 -0.2E+01". Numbers without exponents are left
    alone, since in a table 0.5-1.0 may be the range of a bin.
    """
    return _TOUCHING_EXPONENT.sub(r"\1 ", text)


def parse_all_numbers(text: str) -> np.ndarray:
    """Parse a text of whitespace-separated numbers into a flat array, ignoring line breaks.

    Numbers that touch, as in "1.5-2.5", are split at the minus sign. Any other word that is not a
    number raises ValueError.
    """
    values = array.array("d")
    for found in re.finditer(r"\S+", text):
        try:
            values.append(float(found[0]))
        except ValueError:
            for value in map(parse_number, _TOUCHING.split(found[0])):
                if value is None:
                    raise ValueError(
                        f"{short_repr(found[0])} is no number: is the file damaged?"
                    ) from None
                values.append(value)
    return np.array(values)
