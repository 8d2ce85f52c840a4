"""The columns in which programs for particle image velocimetry (PIV) mark invalid vectors."""

import re

import numpy as np

from apic_gym._io.grids.grid import name_and_unit

_POSITIVE_IF_VALID = re.compile(r"chc|(is)?valid(ity)?|vectortype|typevector")  # TSI, DaVis, PIVlab
_ZERO_IF_VALID = re.compile(r"(is)?(invalid|masked|outlier|rejected)")
_EITHER_WAY = re.compile(r"flags?|mask|status")  # OpenPIV and Dantec use 0 for valid, and others 1.
_MOST_CODES = 8  # A column of whole numbers with more distinct values than this is a measurement.


def is_flag(heading: str) -> bool:
    """Whether a heading names a column of flags."""
    kinds = _POSITIVE_IF_VALID, _ZERO_IF_VALID, _EITHER_WAY
    return any(kind.fullmatch(_spelling(heading)) for kind in kinds)


def flagged(values: np.ndarray, heading: str, is_blank: np.ndarray) -> np.ndarray:
    """The vectors that a column of flags marks as invalid.

    `is_blank` marks the vectors that are zero or NaN. Programs write those for invalid vectors, so
    they show which way the flags are meant if the heading does not.
    """
    is_set = values != 0
    if _POSITIVE_IF_VALID.fullmatch(_spelling(heading)):
        return ~(values > 0)
    if _ZERO_IF_VALID.fullmatch(_spelling(heading)):
        return is_set
    if is_set[~is_blank].all():  # Every measured vector has the flag, so it means "valid".
        return ~(values > 0) if (values > 0).any() else is_set
    if is_set[~is_blank].mean() > 0.5:
        raise ValueError(
            "most vectors are flagged, so the flag may mean either valid or invalid: head the "
            'column "valid" if 1 marks a good vector, or "invalid" if it marks a bad one'
        )
    return is_set


def is_like_flags(values: np.ndarray) -> bool:
    """Whether a column without a heading holds a few different whole numbers."""
    codes = np.unique(values)
    return 1 < len(codes) <= _MOST_CODES and bool((codes == np.rint(codes)).all())


def unusual(values: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """The vectors whose flag differs from the one that most measured vectors have."""
    codes, counts = np.unique(values[~is_blank], return_counts=True)
    return values != codes[counts.argmax()]


def _spelling(heading: str) -> str:
    return re.sub(r"[\W_]", "", name_and_unit(heading)[0].lower())
