"""The types that all grid readers share: the options that they take, and the grid they return."""

import re
from typing import NamedTuple

import numpy as np

TIME_SERIES_MESSAGE = (
    "these are samples in time, and not a landscape: compute one first, as −kT·log of a histogram"
)


class ReadOptions(NamedTuple):
    """The options for reading a grid file, which come from the user and from the task.

    Attributes:
        dimensions: the number of axes that the grid should have, if that is known.
        columns: the columns of the coordinates and then the height, or of the height alone. Each is
            a name, or a number counted from 1. ("matrix",) means that all columns hold heights.
        sheet: the name of the sheet to read from a workbook.
        has_bounds: whether the user gave the bounds of the grid.
        needs_energy: whether the heights will certainly be used as an energy, and not as a cost. A
            heading that names another quantity is then an error instead of a warning.
    """

    dimensions: int | None = None
    columns: tuple[str | int, ...] = ()
    sheet: str | None = None
    has_bounds: bool = False
    needs_energy: bool = False


class Grid(NamedTuple):
    """A grid of values, with whatever coordinates and labels its file provides.

    Attributes:
        heights: the values, indexed [x], [y, x] or [z, y, x]. A cell that the measurement never
            sampled is infinite, and a cell for which the file gives no number is NaN.
        bounds: the first and the last coordinate on each axis, (d, 2), x first.
        periodic: whether each axis is periodic, x first. The last point of a periodic axis is a
            copy of its first.
        format: the name of the file's format.
        labels: the names of the axes and then of the height, each with any unit in brackets.
        columns: the columns that were read, counted from 1, if the file has columns.
        ticks: the coordinates along each axis, given instead of `bounds`. Their spacing need not be
            uniform.
        gap: where in the file the first NaN or −inf is, such as "line 7", for error messages.
        title: the title of the plot, if the file describes a plot.
        caveats: warnings that the caller must show to the user.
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
    caveats: tuple[str, ...] = ()

    def with_warning(self, text: str) -> "Grid":
        """Return a copy of the grid with `text` added to the warnings for the user."""
        return self._replace(caveats=(*self.caveats, text))


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label such as "r (nm)" or "r [nm]" into ("r", "nm"). The unit may be empty."""
    found = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", label[:200])
    return (found[1].strip(), found[2].strip()) if found else (label[:200].strip(), "")


def is_time(label: str) -> bool:
    """Return whether a heading names the time, a step number or a frame number."""
    return bool(
        re.fullmatch(r"(?i)\W*(t|time([\W_].*)?|(time)?steps?|frames?)", name_and_unit(label)[0])
    )


def close_periodic_axis(heights: np.ndarray, axis: int, count: int) -> np.ndarray:
    """Close a periodic axis: keep the first `count` points along `axis`, then repeat the first."""
    return heights.take([*range(count), 0], axis)
