"""A task on a lattice in a box, and what the sweep makes of it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from apic_baselines._optimum.guides.table import Tabulated
from apic_baselines._optimum.methods.sweep import (
    HUGE,
    Axes,
    Changing,
    Discretised,
    Steady,
    interpolate,
    sweep,
)
from apic_baselines._optimum.model import Fields, Model, Time
from apic_baselines._optimum.result import one_percent
from apic_gym import Landmarks
from apic_gym._interface import landmarks
from apic_gym._interface.xla import kernel, on_device

LEVELS = {  # Points on each axis, for each number of axes. Each level takes 2 to 4 times as long.
    1: (256, 512, 1024, 2048, 4096, 8192, 16384),
    2: (48, 72, 108, 162, 244, 366, 550, 824),
    3: (24, 36, 54, 80),
}
_SURVEYED = 24  # Wells, and other places, for each of several particles: 48³ positions at most.
_SPACE_TIME = 2**17  # Points at which a task that changes is surveyed, at the least.
_MOMENTS = 4  # At which it is checked that a lattice resolves such a task.
_BORDER_PROBES = 64  # In each cell on the border of the stopping region: 8², and 4³.
_NEGLIGIBLE = 15  # In units of 1/β: a path that costs this much more weighs 3·10⁻⁷ as much.
_BUDGET_MARGIN = 1.2  # A finer lattice may find F a little higher.
_RESOLVED = 0.02  # The share of the budget that errors of interpolation may amount to, on average.
_interpolate = kernel("wraps")(interpolate)


class Least(NamedTuple):
    """The least q and the least Ψ in some region."""

    running: float
    terminal: float


class Quadrature(NamedTuple):
    """The nodes of the average over a kick, (2, d): in the last step, and in the others."""

    spacing: np.ndarray  # In cells.
    reach: np.ndarray  # How many lie to each side.


class Swept(NamedTuple):
    """The cost-to-go at step 0, measured from the floor, and the guide's tables if kept."""

    cost: np.ndarray
    tables: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """Evenly spaced points in a box.

    Attributes:
        box: the lowest and the highest corner, (2, d). On a periodic axis, it spans a period.
        points: on each axis.
        starts: a fixed sample of starts, on which lattices are compared.
        budget: a bound on what a path that matters spends on work.
        stride: at every how many steps to keep the table that a guide needs, or 0 for none.
    """

    model: Model
    box: np.ndarray
    points: int
    starts: np.ndarray
    budget: float
    stride: int = 0

    @functools.cached_property
    def axes(self) -> Axes:
        """Which are periodic, and which driven."""
        periods = np.zeros(self.model.size) if self.model.periods is None else self.model.periods
        return Axes(tuple((periods > 0).tolist()), tuple(self.model.driven.tolist()))

    @property
    def spacing(self) -> np.ndarray:
        """On each axis."""
        return np.ptp(self.box, axis=0) / (self.points - 1 + np.array(self.axes.wraps))

    @property
    def mesh(self) -> np.ndarray:
        """The points, (points, …, d)."""
        return (
            self.box[0]
            + np.moveaxis(np.indices([self.points] * self.model.size), 0, -1) * self.spacing
        )

    @functools.cached_property
    def fields(self) -> Fields:
        """At the points. If the task changes, at times from all over the horizon."""
        return _surveyed(self.model, self.mesh)

    @functools.cached_property
    def stopping(self) -> np.ndarray | None:
        """The share of each point's cell in which the task stops, if it can."""
        if self.model.task.stop is None:
            return None
        mesh, size = self.mesh, self.model.size
        shares = self.model.stops(mesh).astype(float)
        modes = ["wrap" if wraps else "nearest" for wraps in self.axes.wraps]
        is_border = maximum_filter(shares, 3, mode=modes) > minimum_filter(shares, 3, mode=modes)
        if is_border.any():
            side = round(_BORDER_PROBES ** (1 / size))
            within = (np.indices([side] * size).reshape(size, -1).T + 0.5) / side - 0.5
            shares[is_border] = self.model.stops(
                mesh[is_border, None] + within * self.spacing
            ).mean(1)
        return shares

    @functools.cached_property
    def least(self) -> Least:
        """In the box, between the points too."""
        (low, high), x = self.box, _in_wells(self.model, self.box)
        between = _least_costs(self.model, x[((low <= x) & (x <= high)).all(-1)])
        running, terminal = np.minimum(
            between, [self.fields.running.min(), self.fields.terminal.min()]
        )
        # A path that stops pays q no longer.
        return Least(running if self.model.task.stop is None else min(running, 0), terminal)

    @functools.cached_property
    def least_beyond(self) -> Least:
        """Around the box, as far out again as it is wide, and in any well."""
        size, width = self.model.size, np.ptp(self.box, axis=0)
        around = self.box + np.array([[-1], [1]]) * width
        mesh = _mesh(around, 2 * LEVELS[size][0]).reshape(-1, size)
        x = np.concatenate([mesh, _in_wells(self.model, around)])
        # From just inside the edge, since this mesh need not fall on it.
        is_beyond = (np.abs(x - self.box.mean(0)) >= 0.48 * width) & ~np.array(self.axes.wraps)
        return _least_costs(self.model, x[is_beyond.any(-1)])

    @property
    def floor(self) -> float:
        """The least cost in the box. The sweep measures from it, to make the most of its digits."""
        return self.model.task.horizon * self.least.running + self.least.terminal

    @functools.cached_property
    def quadrature(self) -> Quadrature:
        """Nodes that resolve the noise, as far out as a kick that matters can go."""
        task, (drift, running, terminal) = self.model.task, self.fields
        sigma, weight = np.sqrt(2 * task.diffusion * task.dt), task.control_weight
        speed = np.sqrt(2 * self.budget / (weight * task.horizon))
        # A move is limited by the whole budget, and by the conserved Hamiltonian.
        affordable = np.sqrt(2 * self.budget * task.dt / weight + 2 * _NEGLIGIBLE * sigma**2)
        fastest = 2 * np.abs(drift / self.model.pricing_scales).max()
        fastest += 2 * np.sqrt(speed**2 + 2 * np.ptp(running) / weight)
        is_conserved = self.model.is_steady and self.model.is_invertible
        window = min(affordable, fastest * task.dt + 7 * sigma) if is_conserved else affordable
        # Where the noise is negligible, the nodes need only resolve the control.
        finest = speed * task.dt / np.sqrt(self.points)
        cell = self.spacing / self.model.pricing_scales  # As a kick.
        # The cost-to-go jumps at the border of a stop, and a node must then meet every cell.
        usual = np.minimum(max(sigma, finest), (2 if task.stop is None else 1) * cell)
        # In the last step, a stiff Ψ narrows the integrand. The cap bounds the time.
        terminal = terminal[0]
        lowest = np.unravel_index(terminal.argmin(), terminal.shape)
        around = terminal[tuple(slice(max(i - 1, 0), i + 2) for i in lowest)]
        stiffness = 2 * np.ptp(around) / cell**2 * task.dt / weight
        nodes = np.stack([usual / np.sqrt(1 + np.minimum(stiffness, 1e3)), usual]) / cell
        reach = np.minimum(np.ceil(window / cell / nodes), self.points // nodes)
        return Quadrature(nodes, reach.astype(int) * self.model.driven)

    @property
    def operations(self) -> float:
        """Of one sweep: at each point and step, the average and then the interpolation."""
        each = 2 * self.quadrature.reach[1].sum() + 2 * 4**self.model.size
        return float(self.model.task.n_steps * self.points**self.model.size * each)

    def swept(self, exits: np.ndarray) -> Swept:
        """With these sides (d, 2) of the box open."""
        task, fields, least = self.model.task, self.fields, self.least
        beyond = self.least_beyond if exits.any() else least
        discretised = Discretised(
            terminal=fields.terminal[0] - least.terminal,
            steps=self._steps(),
            stopping=self.stopping,
            forgone=least.running * task.dt,
            price=task.control_weight
            * (self.spacing / self.model.pricing_scales) ** 2
            / (2 * task.dt),
            nodes=self.quadrature.spacing,
            reach=self.quadrature.reach,
            beta=min(task.beta, 1e30),  # Finite in single precision.
            exits=exits,
            penalty=2 * self.budget + 20 / task.beta,
            terminal_beyond=beyond.terminal - least.terminal,
            running_beyond=(beyond.running - least.running) * task.dt,
        )
        stride = 0 if exits.any() else self.stride
        cost, tables = sweep(on_device(discretised), self.axes, task.n_steps, stride)
        return Swept(np.asarray(cost), np.asarray(tables))

    def _steps(self) -> Steady | Changing:
        task, (drift, running, _) = self.model.task, self.fields
        if not self.model.is_steady:
            points = np.moveaxis(self.mesh, -1, 0).reshape(*task.shape, *running.shape[1:])
            return Changing(task, points, self.spacing, self.least.running)
        cells = np.moveaxis(drift[0] * task.dt / self.spacing, -1, 0)
        return Steady(
            (running[0] - self.least.running) * task.dt, np.indices(running[0].shape) + cells
        )

    @functools.cached_property
    def closed(self) -> Swept:
        """With every side closed."""
        return self.swept(np.zeros((self.model.size, 2), bool))

    def at(self, x: np.ndarray) -> np.ndarray:
        """F at positions (P, d)."""
        return self.floor + self._read(self.closed.cost, x)

    @functools.cached_property
    def value(self) -> float:
        """F, as a mean over the sample of starts."""
        return float(self.at(self.starts).mean())

    @property
    def next_budget(self) -> float:
        """What the costliest start spends. It falls only so fast, since a lattice may err."""
        spent = float(self.at(self.starts).max() - self.floor)
        return max(_BUDGET_MARGIN * spent, self.budget / 100)

    @property
    def tolerance(self) -> float:
        """0.1% of F, or of its height above the floor: a block's F has an arbitrary offset."""
        above = self.value - self.floor
        return one_percent(self.model.task, np.clip(abs(self.value), above / 10, above)) / 10

    def leak(self, exits: np.ndarray) -> float:
        """How much F could gain from paths that leave by these sides."""
        if not exits.any():
            return 0.0
        opened = self.floor + self._read(self.swept(exits).cost, self.starts)
        return abs(self.value - float(opened.mean()))

    @functools.cached_property
    def unseen(self) -> float:
        """The most that a landmark in the box could save, of those that fit between the points."""
        task, (potential, running, terminal) = self.model.task, self.model.landmarks
        low, high = self.box.reshape(2, *task.shape)

        def missed_heights(marks: Landmarks) -> np.ndarray:
            x, margin = marks.points[:, None], 3 * marks.widths[:, None, None]
            wraps = np.reshape(self.axes.wraps, task.shape)
            inside = (wraps | (low - margin <= x) & (x <= high + margin)).all(2).any(1)
            return marks.heights * (inside & (marks.widths < self.spacing.max()))

        # A Gaussian is steepest at e^(−1/2)·height/width, and that force may stand in for control.
        speeds = np.exp(-0.5) * missed_heights(potential) / potential.widths / task.friction
        speeds *= self.model.mobility**0.5
        savings = [
            task.control_weight / 2 * task.horizon * speeds**2,
            -task.horizon * missed_heights(running),
            -missed_heights(terminal),
        ]
        if task.stop is not None:
            regions = landmarks(task.stop, self.box.mean(0)[: task.shape[1]])
            savings.append(-missed_heights(regions) * (self.value - self.floor))
        return task.shape[0] * float(np.concatenate(savings).max(initial=0))

    @functools.cached_property
    def resolves_fields(self) -> bool:
        """Whether the fields between the points are much as the lattice has them."""
        moments = np.unique(self.model.some_times(_MOMENTS))
        return bool(np.mean([self._misread(t) for t in moments]) < _RESOLVED)

    def _misread(self, t: float) -> float:
        """The mean share of the budget that errors of interpolation amount to."""
        task, (low, high) = self.model.task, self.box
        known = Fields(*(field[0] for field in self.fields))
        known = known if self.model.is_steady else _finite_fields(self.model, self.mesh, t)
        rng = np.random.default_rng(0)
        x = rng.uniform(low + self.spacing, high - self.spacing, (8192, self.model.size))
        true = _finite_fields(self.model, x, t)
        drift = np.stack([self._read(axis, x) for axis in np.moveaxis(known.drift, -1, 0)], 1)
        work = (
            task.control_weight
            / 2
            * np.sum(((drift - true.drift) / self.model.pricing_scales) ** 2, 1)
        )
        running = np.abs(self._read(known.running, x) - true.running)
        terminal = np.abs(self._read(known.terminal, x) - true.terminal)
        shares = (task.horizon * (work + running) + terminal) / (self.budget + 1 / task.beta)
        return float(np.minimum(shares, 1).mean())

    @property
    def guide(self) -> Tabulated:
        """The optimal feedback, if the tables were kept."""
        task = self.model.task
        return Tabulated(
            values=self.closed.tables / np.float32(task.control_weight),
            rows=np.arange(task.n_steps) // self.stride,
            corner=self.box[0],
            spacing=self.spacing,
            scales=self.model.kick_scales,
            wraps=np.array(self.axes.wraps),
        )

    def _read(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        places = ((x - self.box[0]) / self.spacing).T
        return np.asarray(_interpolate(*on_device((values, places)), self.axes.wraps), float)


def _mesh(box: np.ndarray, points: int) -> np.ndarray:
    fractions = np.moveaxis(np.indices([points] * box.shape[1]), 0, -1) / (points - 1)
    return box[0] + fractions * (box[1] - box[0])


def _in_wells(model: Model, box: np.ndarray) -> np.ndarray:
    """Positions (P, N·d) with particles in the wells of q and Ψ, and any others across the box."""
    n_particles, wells = model.task.shape[0], model.landmarks.wells
    if n_particles == 1 or not len(wells.points):
        return np.tile(wells.points, n_particles)
    # Several particles on a grid have one coordinate each, and every combination counts.
    deepest = wells.points[np.argsort(wells.heights)[:_SURVEYED], 0]
    axes = [np.append(deepest, np.linspace(low, high, _SURVEYED)) for low, high in box.T]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, n_particles)


def _least_costs(model: Model, x: np.ndarray) -> Least:
    """At positions (P, N·d), of which there may be none."""
    if not len(x):
        return Least(np.inf, np.inf)
    fields = _surveyed(model, x)
    return Least(fields.running.min(), fields.terminal.min())


def _surveyed(model: Model, x: np.ndarray) -> Fields:
    """The fields along a new first axis: once if they are steady, and else at many times."""
    count = (
        1
        if model.is_steady
        else int(np.clip(_SPACE_TIME * model.size // x.size, 1, model.task.n_steps))
    )
    x = np.broadcast_to(x, (count, *x.shape))
    # Each point goes through the steps from one of its own on.
    t = model.some_times(*x.shape[-2::-1]).T
    return _finite_fields(model, x, t)


def _finite_fields(model: Model, x: np.ndarray, t: Time) -> Fields:
    """The fields, with a place where one is not finite made too costly to visit."""
    drift, *costs = model.fields(x, t)
    sound = np.isfinite(drift).all(-1)
    running, terminal = (np.where(np.isfinite(c), np.minimum(c, HUGE), HUGE) for c in costs)
    return Fields(np.where(sound[..., None], drift, 0), np.where(sound, running, HUGE), terminal)
