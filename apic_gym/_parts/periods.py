"""Work out the period of a grid's periodic axis.

Some programs repeat the first point at the end of a periodic axis, some do not, and some pad the
axis with further copies. Files seldom say which, so the functions here infer it.
"""

import math
import warnings

import numpy as np

_ANGLE_PERIODS = 360.0, 180.0, math.tau, math.pi  # The usual periods of angles.
# The relative tolerance for a period read from a file, where π is often printed as 3.14.
_PERIOD_TOLERANCE = 5e-3


def count_in_period(
    rows: np.ndarray, ends: np.ndarray | None, period: float | None, may_be_padded: bool
) -> int:
    """Return how many grid points along a periodic axis make up one period, without repeats.

    For example, points at 0°, 10°, …, 350° give 36, and so do points at 0°, 10°, …, 360°. Files
    seldom say whether the last point repeats the first, so this is inferred from the coordinates
    and the heights. A doubtful choice gives a warning.

    Args:
        rows: the heights, with the periodic axis first.
        ends: the first and the last coordinate on that axis, if they are known.
        period: the period that the user gave, if any. It may be in other units than `ends`.
        may_be_padded: whether the program that wrote the file adds copies of points beyond both
            ends of the period, as WHAM does. If so, padding is also looked for on axes that are not
            angles.
    """
    n = len(rows)
    end_difference = np.abs(rows[0] - rows[-1]).max()
    ends_match = bool(end_difference <= 1e-6 * np.ptp(rows))
    if ends is None:
        return n - ends_match
    step = abs(ends[1] - ends[0]) / (n - 1)
    # Try the user's period, and then those of angles.
    for candidate in (period, *_ANGLE_PERIODS) if period else _ANGLE_PERIODS:
        count = round(candidate / step)
        tolerance = min(step / 4, _PERIOD_TOLERANCE * candidate)
        fits = count > 1 and abs(count * step - candidate) <= tolerance
        if fits and (count in (n - 1, n) or _repeats_after(rows, count)):
            return count
    if may_be_padded:
        # Both ends are padded equally, so n − count is even.
        for count in range(2 + n % 2, n - 1, 2):
            if _repeats_after(rows, count):
                return count

    # The period is n − 1 steps if the last point repeats the first, and n steps otherwise. Choose
    # the length with fewer digits, such as 10 over 10.1. But a repeat is ruled out if the two
    # heights are far apart, or if the coordinates are the centres of bins that start at 0.
    could_repeat = end_difference <= np.abs(np.diff(rows, axis=0)).max() / 10
    is_centred = math.isclose(abs(ends.min()), step / 2, rel_tol=_PERIOD_TOLERANCE)
    extra_digits = _count_digits(step * n) - _count_digits(step * (n - 1))
    if not could_repeat or is_centred or extra_digits == 0:
        return n - bool(could_repeat and ends_match and not is_centred)
    if extra_digits < 0 and ends_match:
        warnings.warn(
            f"a periodic axis is taken to have the period {step * n:g}, though its last point is "
            f"as high as its first. If the period is {step * (n - 1):g}, give bounds",
            RuntimeWarning,
            stacklevel=2,
        )
    return n - (extra_digits > 0)


def exact_period(length: float) -> float:
    """Return |length|, snapped to 360, 180, 2π or π if it equals one of them up to rounding."""
    for candidate in _ANGLE_PERIODS:
        if math.isclose(abs(length), candidate, rel_tol=1e-3):
            return candidate
    return abs(length)


def _repeats_after(rows: np.ndarray, count: int) -> bool:
    """Return whether the rows after the first `count` are exact copies of the first rows.

    Rows that would be equal anyway are no evidence of a period. So the result is false if there is
    only one copy, if the heights are constant along the axis, or if all the copies are at the
    greatest height, which is the height given to cells that the measurement never reached.
    """
    copies = rows[count:]
    is_copied = len(copies) > 1 and np.array_equal(copies, rows[: len(copies)])
    return is_copied and bool(np.ptp(rows, axis=0).any() and copies.min() < rows.max())


def _count_digits(length: float) -> int:
    """Return how many significant digits `length` has, up to 5. A power of ten counts as 0."""
    if math.isclose(length, 10 ** round(math.log10(length)), rel_tol=1e-4):
        return 0
    return next(
        n for n in range(1, 6) if math.isclose(float(f"{length:.{n}g}"), length, rel_tol=1e-4)
    )
