"""A task on a lattice in a box, and what the sweep makes of it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from apic_baselines._optimum.guides.table import Tabulated
from apic_baselines._optimum.methods.grid.settings import LEVELS, GridSettings
from apic_baselines._optimum.methods.grid.sweep import (
    HUGE,
    Axes,
    Changing,
    Discretised,
    Noise,
    Steady,
    interpolate,
    policy_sweep,
    sweep,
)
from apic_baselines._optimum.model import Extremes, Fields, Model, Time, nearest
from apic_baselines._optimum.result import one_percent
from apic_gym import Landmarks
from apic_gym._interface.xla import kernel, on_device

# Wells that are lines or planes are followed to so many places along each free axis, and only the
# deepest are crossed with each other: 48³ positions at most.
_ALONG_WELLS, _CROSSED_WELLS = 24, {2: 300, 3: 24}
_MOMENTS = 4  # At which it is checked that a lattice resolves such a task.
_NEGLIGIBLE = 15  # In units of 1/β: a path that costs this much more weighs 3·10⁻⁷ as much.
_NOISE_REACH = 6  # Standard deviations. One kick in 10⁹ goes farther.
# For a policy, an infinite cost counts as this many budgets. One episode in 10⁵ then meets it.
_FORBIDDEN = 1e4
_interpolate = kernel("wraps")(interpolate)


class Least(NamedTuple):
    """The least q at each step, (n,), and the least Ψ in some region."""

    running: np.ndarray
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
    settings: GridSettings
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
        """At the points, in the first step."""
        return _finite_fields(self.model, self.mesh, 0.0)

    @functools.cached_property
    def extremes(self) -> Extremes:
        """At the points, over all steps."""
        return self.model.extremes(self.mesh.reshape(-1, self.model.size))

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
            side = round(self.settings.border_probes ** (1 / size))
            within = (np.indices([side] * size).reshape(size, -1).T + 0.5) / side - 0.5
            shares[is_border] = self.model.stops(
                mesh[is_border, None] + within * self.spacing
            ).mean(1)
        return shares

    @functools.cached_property
    def least(self) -> Least:
        """In the box, between the points too."""
        x = _in_wells(self.model, self.box)
        x = self.box.mean(0) + nearest(x - self.box.mean(0), self.model.periods)
        between = _least_costs(self.model, x[((self.box[0] <= x) & (x <= self.box[1])).all(-1)])
        running = np.minimum(between.running, np.minimum(self.extremes.least_running, HUGE))
        if self.model.task.stop is not None:  # A path that stops pays q no longer.
            running = np.minimum(running, 0)
        return Least(running, min(between.terminal, self.fields.terminal.min()))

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
        return float(self.model.task.dt * self.least.running.sum() + self.least.terminal)

    @functools.cached_property
    def quadrature(self) -> Quadrature:
        """Nodes that resolve the noise, as far out as a kick that matters can go."""
        task, terminal, extremes = self.model.task, self.fields.terminal, self.extremes
        sigma, weight = np.sqrt(2 * task.diffusion * task.dt), task.control_weight
        speed = np.sqrt(2 * self.budget / (weight * task.horizon))
        # A move is limited by the whole budget, and by the conserved Hamiltonian.
        affordable = np.sqrt(2 * self.budget * task.dt / weight + 2 * _NEGLIGIBLE * sigma**2)
        fastest = 2 * (extremes.fastest / self.model.pricing_scales).max()
        running_range = extremes.greatest_running - min(extremes.least_running.min(), HUGE)
        fastest += 2 * np.sqrt(speed**2 + 2 * running_range / weight)
        is_conserved = self.model.is_steady and self.model.is_invertible
        window = min(affordable, fastest * task.dt + 7 * sigma) if is_conserved else affordable
        # Where the noise is negligible, the nodes need only resolve the control.
        finest = speed * task.dt / np.sqrt(self.points)
        cell = self.spacing / self.model.pricing_scales  # As a kick.
        # The cost-to-go jumps at the border of a stop, and a node must then meet every cell.
        usual = np.minimum(max(sigma, finest), (2 if task.stop is None else 1) * cell)
        # In the last step, a stiff Ψ narrows the integrand. The cap bounds the time.
        lowest = np.unravel_index(terminal.argmin(), terminal.shape)
        around = terminal[tuple(slice(max(i - 1, 0), i + 2) for i in lowest)]
        stiffness = 2 * np.ptp(around) / cell**2 * task.dt / weight
        nodes = (
            np.stack(
                [usual / np.sqrt(1 + np.minimum(stiffness, self.settings.stiffest_terminal)), usual]
            )
            / cell
        )
        # Beyond the box there is nothing more to find. On a periodic axis, a kick may go round it
        # several times, but as far as the noise reaches from the opposite point is enough.
        farthest = np.where(
            self.axes.wraps, self.points / 2 + _NOISE_REACH * sigma / cell, self.points
        )
        reach = np.minimum(np.ceil(window / cell / nodes), farthest // nodes)
        return Quadrature(nodes, reach.astype(int) * self.model.driven)

    @property
    def operations(self) -> float:
        """Of one sweep: at each point and step, the average and then the interpolation."""
        each = 2 * self.quadrature.reach[1].sum() + 2 * 4**self.model.size
        return float(self.model.task.n_steps * self.points**self.model.size * each)

    def swept(self, exits: np.ndarray) -> Swept:
        """With these sides (d, 2) of the box open."""
        stride = 0 if exits.any() else self.stride
        lattice = on_device(self._discretised(exits))
        return Swept(*map(np.asarray, sweep(lattice, self.axes, self.model.task.n_steps, stride)))

    def _discretised(self, exits: np.ndarray) -> Discretised:
        task, least = self.model.task, self.least
        beyond = self.least_beyond if exits.any() else least
        cell = self.spacing / self.model.pricing_scales
        return Discretised(
            terminal=self.fields.terminal - least.terminal,
            steps=self._steps(),
            stopping=self.stopping,
            forgone=task.dt * (least.running.sum() - least.running.cumsum()),
            price=task.control_weight * cell**2 / (2 * task.dt),
            nodes=self.quadrature.spacing,
            reach=self.quadrature.reach,
            beta=min(task.beta, 1e30),  # Finite in single precision.
            exits=exits,
            penalty=2 * self.budget + 20 / task.beta,
            terminal_beyond=beyond.terminal - least.terminal,
            running_beyond=(beyond.running - least.running) * task.dt,
        )

    def _steps(self) -> Steady | Changing:
        task, (drift, running, _) = self.model.task, self.fields
        if not self.model.is_steady:
            points = np.moveaxis(self.mesh, -1, 0).reshape(*task.shape, *running.shape)
            return Changing(task, points, self.spacing, self.least.running)
        cells = np.moveaxis(drift * task.dt / self.spacing, -1, 0)
        return Steady(
            (running - self.least.running[0]) * task.dt, np.indices(running.shape) + cells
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
        return max(self.settings.budget_margin * spent, self.budget / 100)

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

    def unseen(self, points: int) -> float:
        """The most that a landmark in the box could save, of those that fit between such points."""
        task, (potential, running, terminal, stop) = self.model.task, self.model.landmarks
        low, high = self.box.reshape(2, *task.shape)
        spacing = dataclasses.replace(self, points=points).spacing.max()

        def missed_heights(marks: Landmarks) -> np.ndarray:
            x, margin = marks.points[:, None], 3 * marks.widths[:, None, None]
            wraps = np.reshape(self.axes.wraps, task.shape)
            inside = (wraps | ~((x < low - margin) | (x > high + margin))).all(2).any(1)
            return marks.heights * (inside & (marks.widths < spacing))

        # A Gaussian is steepest at e^(−1/2)·height/width, and that force may stand in for control.
        speeds = np.exp(-0.5) * missed_heights(potential) / potential.widths / task.friction
        speeds *= self.model.mobility**0.5
        savings = [
            task.control_weight / 2 * task.horizon * speeds**2,
            -task.horizon * missed_heights(running),
            -missed_heights(terminal),
            (missed_heights(stop) != 0) * (self.value - self.floor),
        ]
        return task.shape[0] * float(np.concatenate(savings).max(initial=0))

    @functools.cached_property
    def resolves_fields(self) -> bool:
        """Whether the fields between the points are much as the lattice has them."""
        moments = np.unique(self.model.some_times(_MOMENTS))
        return bool(np.mean([self._misread(t) for t in moments]) < self.settings.resolved)

    def _misread(self, t: float) -> float:
        """The mean share of the budget that errors of interpolation amount to."""
        task, (low, high) = self.model.task, self.box
        known = self.fields if self.model.is_steady else _finite_fields(self.model, self.mesh, t)
        rng = np.random.default_rng(0)
        x = rng.uniform(low + self.spacing, high - self.spacing, (8192, self.model.size))
        true = _finite_fields(self.model, x, t)
        drift = np.stack([self._read(axis, x) for axis in np.moveaxis(known.drift, -1, 0)], 1)
        work = (
            task.control_weight
            / 2
            * np.sum(((drift - true.drift) / self.model.pricing_scales) ** 2, 1)
        )
        running, terminal = (  # An infinite cost is read rightly if it is read as huge.
            np.abs(np.minimum(self._read(table, x), HUGE / 2) - np.minimum(cost, HUGE / 2))
            for table, cost in [(known.running, true.running), (known.terminal, true.terminal)]
        )
        shares = (task.horizon * (work + running) + terminal) / (self.budget + 1 / task.beta)
        return float(np.minimum(shares, 1).mean())

    @property
    def guide(self) -> Tabulated:
        """The mean control of the optimal paths, if the tables were kept."""
        return self._tabulated(self.closed.tables)

    @property
    def policy(self) -> Tabulated:
        """The feedback of least expected cost, which allows for noise that it cannot narrow."""
        task, closed = self.model.task, np.zeros((self.model.size, 2), bool)
        cell = self.spacing / self.model.pricing_scales
        sigma = np.sqrt(2 * task.diffusion * task.dt) / cell
        nodes = np.minimum(self.quadrature.spacing, sigma)
        noise = Noise(nodes, np.ceil(_NOISE_REACH * sigma / nodes).astype(int))
        # A margin from a cliff takes work that the optimal paths save, so kicks go farther.
        roomy = dataclasses.replace(self, budget=4 * self.budget)
        cap = _FORBIDDEN * (self.budget + 1 / task.beta)
        arguments = on_device((roomy._discretised(closed), noise, cap))
        return self._tabulated(policy_sweep(*arguments, self.axes, task.n_steps, self.stride))

    def _tabulated(self, tables: Any) -> Tabulated:
        task = self.model.task
        return Tabulated(
            values=np.asarray(tables) / np.float32(task.control_weight),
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
    """Positions (P, N·d) in the wells of q and Ψ. A well's free coordinates span the box."""
    wells = model.landmarks.wells
    points = wells.points[np.argsort(wells.heights)]
    if model.task.shape[0] > 1:  # Each particle has one coordinate, so its wells are planes.
        points = np.where(np.eye(model.size, dtype=bool), points[:, None], np.nan)
    points = points.reshape(-1, model.size)
    is_extended = np.isnan(points).any(1)
    if not is_extended.any():
        return points
    axes = [
        np.append(
            own[~np.isnan(own)][: _CROSSED_WELLS[model.size]], np.linspace(low, high, _ALONG_WELLS)
        )
        for own, low, high in zip(points[is_extended].T, *box, strict=True)
    ]
    crossings = np.stack(np.meshgrid(*axes), -1).reshape(-1, model.size)
    return np.concatenate([points[~is_extended], crossings])


def _least_costs(model: Model, x: np.ndarray) -> Least:
    """At positions (P, N·d), of which there may be none."""
    if not len(x):
        return Least(np.full(model.task.n_steps, HUGE), HUGE)
    running = np.minimum(model.extremes(x).least_running, HUGE)
    return Least(running, _finite_fields(model, x, 0.0).terminal.min())


def _finite_fields(model: Model, x: np.ndarray, t: Time) -> Fields:
    """The fields, with a place where one is not finite made too costly to visit."""
    drift, *costs = model.fields(x, t)
    sound = np.isfinite(drift).all(-1)
    running, terminal = (np.where(np.isfinite(c), np.minimum(c, HUGE), HUGE) for c in costs)
    return Fields(np.where(sound[..., None], drift, 0), np.where(sound, running, HUGE), terminal)
