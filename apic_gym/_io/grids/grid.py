"""What every reader is told, and what it returns."""

import re
from typing import NamedTuple

import numpy as np

SAMPLES = (
    "these are samples in time, and no landscape: make one of them first, as −kT·log of a histogram"
)


class Wishes(NamedTuple):
    """What is known of a file beforehand.

    Attributes:
        dimensions: of the grid.
        columns: the coordinates and then the height, or the height alone, by name or by number from
            1. Or just "matrix", if all columns hold heights.
        sheet: of a workbook.
        has_bounds: whether the user places the grid.
        needs_energy: whether the heights will surely serve as an energy, and not as a cost.
    """

    dimensions: int | None = None
    columns: tuple[str | int, ...] = ()
    sheet: str | None = None
    has_bounds: bool = False
    needs_energy: bool = False


class Grid(NamedTuple):
    """Heights, and as much of their place and their meaning as the file tells.

    Attributes:
        heights: indexed [x], [y, x] or [z, y, x]. A cell that was never reached is infinite, and
            one that the file leaves open is NaN.
        bounds: the first and the last coordinate on each axis, (d, 2), x first.
        periodic: for each axis, x first. A periodic one ends with a copy of its beginning.
        format: its name.
        labels: of the axes and then of the height, each with any unit in brackets.
        columns: those that were read, from 1, if the file has columns.
        ticks: in place of `bounds`, each axis's coordinates, which need not be even.
        gap: where the first NaN is, as in "line 7".
        title: of the plot that the file describes, if it is one.
        cautions: what the user must be warned of.
    """

    heights: np.ndarray
    bounds: np.ndarray | None = None
    periodic: tuple[bool, ...] | None = None
    format: str = "array"
    labels: tuple[str, ...] = ()
    columns: tuple[int, ...] = ()
    ticks: tuple[np.ndarray, ...] = ()
    gap: str = ""
    title: str = ""
    cautions: tuple[str, ...] = ()

    def warning(self, text: str) -> "Grid":
        """The same grid, with one more caution."""
        return self._replace(cautions=(*self.cautions, text))


def name_and_unit(label: str) -> tuple[str, str]:
    """Part "r (nm)" or "r [nm]"."""
    found = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", label[:200])
    return (found[1].strip(), found[2].strip()) if found else (label[:200].strip(), "")


def is_time(label: str) -> bool:
    """Whether a heading names the time."""
    return bool(
        re.fullmatch(r"(?i)\W*(t|time([\W_].*)?|(time)?steps?|frames?)", name_and_unit(label)[0])
    )


def with_copy(heights: np.ndarray, axis: int, count: int) -> np.ndarray:
    """The first `count` points along an array's axis, and then the first again."""
    return heights.take([*range(count), 0], axis)
