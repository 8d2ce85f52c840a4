"""Whether a periodic axis repeats its first point at its end."""

import math
import warnings

import numpy as np

_TURNS = 360.0, 180.0, math.tau, math.pi
_PRINTED = 5e-3  # Of a period: π is often printed as 3.14.


def count_in_period(
    rows: np.ndarray, ends: np.ndarray | None, period: float | None, may_be_padded: bool
) -> int:
    """How many of the `rows` along an axis make up one period.

    Args:
        ends: the first and the last coordinate, if they are known.
        period: the one that the user gave, if any. It may be in other units.
        may_be_padded: whether the file's program adds copies of points beyond both ends of the
            period, as WHAM does. Padding is then looked for on axes that are no angles too.
    """
    n = len(rows)
    seam = np.abs(rows[0] - rows[-1]).max()
    is_same = bool(seam <= 1e-6 * np.ptp(rows))
    if ends is None:
        return n - is_same
    step = abs(ends[1] - ends[0]) / (n - 1)
    for turn in (period, *_TURNS) if period else _TURNS:
        count = round(turn / step)
        fits = count > 1 and abs(count * step - turn) <= min(step / 4, _PRINTED * turn)
        if fits and (count in (n - 1, n) or _repeats(rows, count)):
            return count
    for count in range(2 + n % 2, n - 1, 2) if may_be_padded else ():
        if _repeats(rows, count):
            return count

    # No angle, so the rounder length is the period. But one point cannot have two heights.
    could_repeat = seam <= np.abs(np.diff(rows, axis=0)).max() / 10
    is_centred = math.isclose(abs(ends.min()), step / 2, rel_tol=_PRINTED)
    gain = _digits(step * n) - _digits(step * (n - 1))
    if not could_repeat or is_centred or gain == 0:
        return n - bool(could_repeat and is_same and not is_centred)
    if gain < 0 and is_same:
        warnings.warn(
            f"a periodic axis is taken to have the period {step * n:g}, "
            f"though its last point is as "
            f"high as its first. If the period is {step * (n - 1):g}, give bounds",
            RuntimeWarning,
            stacklevel=2,
        )
    return n - (gain > 0)


def exact_period(length: float) -> float:
    """The turn that it is but for rounding, or else itself."""
    return next(
        (turn for turn in _TURNS if math.isclose(abs(length), turn, rel_tol=1e-3)), abs(length)
    )


def _repeats(rows: np.ndarray, count: int) -> bool:
    """Whether the rows after the first `count` are copies of the first rows.

    Rows that are equal anyway do not count: those of a level axis, or of cells never reached.
    """
    copies = rows[count:]
    is_copied = len(copies) > 1 and np.array_equal(copies, rows[: len(copies)])
    return is_copied and bool(np.ptp(rows, axis=0).any() and copies.min() < rows.max())


def _digits(length: float) -> int:
    """The significant digits that it needs, where a power of ten needs none."""
    if math.isclose(length, 10 ** round(math.log10(length)), rel_tol=1e-4):
        return 0
    return next(
        n for n in range(1, 6) if math.isclose(float(f"{length:.{n}g}"), length, rel_tol=1e-4)
    )
