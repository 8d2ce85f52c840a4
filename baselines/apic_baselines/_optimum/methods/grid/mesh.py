"""The points of a grid, and the task's drift, costs and stopping region at those points."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from apic_baselines._optimum.methods.grid.interpolation import interpolate
from apic_baselines._optimum.methods.grid.settings import LEVELS, GridSettings
from apic_baselines._optimum.methods.grid.sweep import HUGE, Axes
from apic_baselines._optimum.model import Extremes, Fields, Model, Time
from apic_gym._interface import kernel, on_device, periodic

# A well that is a line or a plane is sampled at this many points along each of its free axes.
_POINTS_ALONG_WELL = 24
# The number of such wells, on each axis, whose intersections are sampled, for each number of axes.
# Only the deepest are kept, so that there are at most 48³ positions.
_MOST_INTERSECTING_WELLS = {2: 300, 3: 24}

_interpolate = kernel("wraps")(interpolate)


class MinimumCosts(NamedTuple):
    """The minima in some region of the running cost at each step, (n,), and the terminal cost."""

    running: np.ndarray
    terminal: float


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """Evenly spaced points in a box, with the task's drift and costs evaluated at them.

    Each of the task's coordinates is an axis of the mesh, and shapes call their number d.

    Attributes:
        box: the lowest and the highest corner, (2, d). On a periodic axis, the box spans a period.
        points: the number of points on each axis.
    """

    model: Model
    box: np.ndarray
    points: int
    settings: GridSettings

    @functools.cached_property
    def axes(self) -> Axes:
        """Which axes are periodic, and which are driven by the control."""
        periods = np.zeros(self.model.size) if self.model.periods is None else self.model.periods
        return Axes(tuple((periods > 0).tolist()), tuple(self.model.driven.tolist()))

    @property
    def spacing(self) -> np.ndarray:
        """The distance between neighbouring points on each axis, (d,)."""
        return np.ptp(self.box, axis=0) / (self.points - 1 + np.array(self.axes.wraps))

    @property
    def kick_per_cell(self) -> np.ndarray:
        """The size of the kick that moves each coordinate by one grid spacing, (d,)."""
        return self.spacing / self.model.nonzero_kick_scales

    @property
    def positions(self) -> np.ndarray:
        """The coordinates of all points, (points, …, points, d)."""
        indices = np.moveaxis(np.indices([self.points] * self.model.size), 0, -1)
        return self.box[0] + indices * self.spacing

    @functools.cached_property
    def fields(self) -> Fields:
        """The drift, q and Ψ at the points, at time 0."""
        return finite_fields(self.model, self.positions, 0.0)

    @functools.cached_property
    def extremes(self) -> Extremes:
        """The range of q and the highest speed of the drift, over all points and all steps."""
        return self.model.extremes(self.positions.reshape(-1, self.model.size))

    @functools.cached_property
    def stop_fractions(self) -> np.ndarray | None:
        """The fraction of each point's cell that lies in the stopping region, if there is one."""
        if self.model.task.stop is None:
            return None
        positions, size = self.positions, self.model.size
        fractions = self.model.stops(positions).astype(float)
        modes = ["wrap" if wraps else "nearest" for wraps in self.axes.wraps]
        highest_nearby = maximum_filter(fractions, 3, mode=modes)
        is_border = highest_nearby > minimum_filter(fractions, 3, mode=modes)
        if is_border.any():  # Sample each cell on the region's border with a finer grid.
            per_axis = round(self.settings.border_probes ** (1 / size))
            offsets = (np.indices([per_axis] * size).reshape(size, -1).T + 0.5) / per_axis - 0.5
            samples = positions[is_border, None] + offsets * self.spacing
            fractions[is_border] = self.model.stops(samples).mean(1)
        return fractions

    @functools.cached_property
    def minima(self) -> MinimumCosts:
        """The minima of both costs in the box: at the points, and in declared wells between."""
        x = _positions_in_wells(self.model, self.box)
        x = self.box.mean(0) + periodic.minimum_image(x - self.box.mean(0), self.model.periods)
        is_inside = ((self.box[0] <= x) & (x <= self.box[1])).all(-1)
        in_wells = _minimum_costs(self.model, x[is_inside])
        running = np.minimum(in_wells.running, np.minimum(self.extremes.least_running, HUGE))
        if self.model.task.stop is not None:  # A path that has stopped has a running cost of 0.
            running = np.minimum(running, 0)
        return MinimumCosts(running, min(in_wells.terminal, self.fields.terminal.min()))

    @functools.cached_property
    def minima_outside(self) -> MinimumCosts:
        """The minima of both costs outside the box, within one box width and in declared wells."""
        size, width = self.model.size, np.ptp(self.box, axis=0)
        outer_box = self.box + np.array([[-1], [1]]) * width
        samples = _even_positions(outer_box, 2 * LEVELS[size][0]).reshape(-1, size)
        x = np.concatenate([samples, _positions_in_wells(self.model, outer_box)])
        # Include positions just inside the box, since no sample need fall exactly on its edge.
        is_outside = (np.abs(x - self.box.mean(0)) >= 0.48 * width) & ~np.array(self.axes.wraps)
        return _minimum_costs(self.model, x[is_outside.any(-1)])

    @property
    def floor(self) -> float:
        """A lower bound on the cost of a path in the box: the sum of the minima of q·dt and Ψ.

        The sweep subtracts this from all costs, so that an offset uses up none of their digits.
        """
        return float(self.model.task.dt * self.minima.running.sum() + self.minima.terminal)

    def interpolate(self, table: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Interpolate `table`, which has a value for each point, at the positions x, (P, d)."""
        indices = ((x - self.box[0]) / self.spacing).T
        return np.asarray(_interpolate(*on_device((table, indices)), self.axes.wraps), float)


def finite_fields(model: Model, x: np.ndarray, t: Time) -> Fields:
    """Return the drift, the running cost and the terminal cost at x, without inf or NaN.

    A cost that is not finite becomes `HUGE`. Where the drift is not finite, it becomes 0 and the
    running cost becomes `HUGE`, so that paths avoid such positions.
    """
    drift, *costs = model.fields(x, t)
    is_finite = np.isfinite(drift).all(-1)
    running, terminal = (np.where(np.isfinite(c), np.minimum(c, HUGE), HUGE) for c in costs)
    drift = np.where(is_finite[..., None], drift, 0)
    return Fields(drift, np.where(is_finite, running, HUGE), terminal)


def _even_positions(box: np.ndarray, points: int) -> np.ndarray:
    """Return evenly spaced positions, (points, …, points, d), that include the box's corners."""
    fractions = np.moveaxis(np.indices([points] * box.shape[1]), 0, -1) / (points - 1)
    return box[0] + fractions * (box[1] - box[0])


def _positions_in_wells(model: Model, box: np.ndarray) -> np.ndarray:
    """Return positions (P, d) at the bottom of the wells that the task's two costs declare.

    A well that is a line or a plane is sampled across `box`, and where it intersects other wells.
    """
    wells = model.landmarks.wells
    centres = wells.points[np.argsort(wells.heights)]
    if model.task.shape[0] > 1:  # Each particle has one coordinate, so its wells are planes.
        centres = np.where(np.eye(model.size, dtype=bool), centres[:, None], np.nan)
    centres = centres.reshape(-1, model.size)
    is_extended = np.isnan(centres).any(1)  # NaN marks a coordinate that a well leaves free.
    if not is_extended.any():
        return centres
    axes = []
    for coordinates, low, high in zip(centres[is_extended].T, *box, strict=True):
        deepest = coordinates[~np.isnan(coordinates)][: _MOST_INTERSECTING_WELLS[model.size]]
        axes.append(np.append(deepest, np.linspace(low, high, _POINTS_ALONG_WELL)))
    combinations = np.stack(np.meshgrid(*axes), -1).reshape(-1, model.size)
    return np.concatenate([centres[~is_extended], combinations])


def _minimum_costs(model: Model, x: np.ndarray) -> MinimumCosts:
    """Return the minima of q and Ψ over the positions x, (P, d), or `HUGE` if P is 0."""
    if not len(x):
        return MinimumCosts(np.full(model.task.n_steps, HUGE), HUGE)
    running = np.minimum(model.extremes(x).least_running, HUGE)
    return MinimumCosts(running, finite_fields(model, x, 0.0).terminal.min())
