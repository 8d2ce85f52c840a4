"""Interpreting the flags with which particle image velocimetry (PIV) marks invalid vectors."""

import re

import numpy as np

from apic_gym._io.grids.grid import name_and_unit

_POSITIVE_IF_VALID = re.compile(r"chc|(is)?valid(ity)?|vectortype|typevector")  # TSI, DaVis, PIVlab
_ZERO_IF_VALID = re.compile(r"(is)?(invalid|masked|outlier|rejected)")
_AMBIGUOUS = re.compile(r"flags?|mask|status")  # OpenPIV and Dantec use 0 for valid, and others 1.
# A column of whole numbers with more distinct values than this is a measurement.
_MAX_FLAG_VALUES = 8


def is_flag(heading: str) -> bool:
    """Return whether a heading names a column of validity flags."""
    kinds = _POSITIVE_IF_VALID, _ZERO_IF_VALID, _AMBIGUOUS
    return any(kind.fullmatch(_normalise(heading)) for kind in kinds)


def invalid_mask(values: np.ndarray, heading: str, is_blank: np.ndarray) -> np.ndarray:
    """Return a mask of the velocity vectors that a column of flags, `values`, marks as invalid.

    A `heading` such as "valid" or "outlier" says what a non-zero flag means. For other headings,
    the meaning is inferred from the measured vectors, which are those outside `is_blank` (the mask
    of vectors that are zero or NaN). If all of them are flagged, the flag means valid. If at most
    half are, it means invalid. Anything between raises ValueError.
    """
    is_set = values != 0
    if _POSITIVE_IF_VALID.fullmatch(_normalise(heading)):
        return ~(values > 0)
    if _ZERO_IF_VALID.fullmatch(_normalise(heading)):
        return is_set
    if is_set[~is_blank].all():  # Every measured vector has the flag, so it means "valid".
        return ~(values > 0) if (values > 0).any() else is_set
    if is_set[~is_blank].mean() > 0.5:
        raise ValueError(
            "most vectors are flagged, so the flag may mean either valid or invalid: head the "
            'column "valid" if 1 marks a good vector, or "invalid" if it marks a bad one'
        )
    return is_set


def looks_like_flags(values: np.ndarray) -> bool:
    """Return whether a column looks like flags, because it holds a few different whole numbers."""
    codes = np.unique(values)
    return 1 < len(codes) <= _MAX_FLAG_VALUES and bool((codes == np.rint(codes)).all())


def unusual_mask(values: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Return a mask of the vectors whose flag differs from the most common flag.

    The vectors in `is_blank`, which are zero or NaN, do not count towards the most common flag.
    """
    codes, occurrences = np.unique(values[~is_blank], return_counts=True)
    return values != codes[occurrences.argmax()]


def _normalise(heading: str) -> str:
    return re.sub(r"[\W_]", "", name_and_unit(heading)[0].lower())
