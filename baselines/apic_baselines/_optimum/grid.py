"""The grid method, for up to three coordinates: choosing the box and the lattice for the sweep."""

import dataclasses
import functools

import numpy as np

from apic_baselines._guides.base import Guide, Uncontrolled, simulate
from apic_baselines._guides.regulator import regulator
from apic_baselines._guides.table import Table
from apic_baselines._model import Model
from apic_baselines._optimum.mixture import Mixture, proposal
from apic_baselines._optimum.result import Job, Solution, one_percent
from apic_baselines._optimum.starts import average
from apic_baselines._optimum.sweep import Lattice, interpolate, sweep
from apic_gym._compile import kernel, on_device
from apic_gym._parts.landmarks import Landmarks

_LEVELS = {  # Points on each axis, for each number of axes.
    1: (256, 512, 1024, 2048, 4096, 8192, 16384),
    2: (48, 72, 108, 162, 244, 366, 550, 824),
    3: (24, 36, 54, 80),
}
_OPERATIONS = 1e10  # The most that one sweep may take.
_TABLE_ENTRIES = 2**24
_SURVEYED = 24  # Wells, and other places, for each of several particles: 48³ positions at most.
_HUGE = 1e25  # Stands for a cost that is not finite.

_COARSE = "the finest affordable grid does not resolve the task: smooth it, or raise the diffusion"
_UNSEEN = "a well or a hill is too narrow for the finest affordable grid: widen it"
_LEAKY = "paths that matter leave every box tried: check that the cost is bounded below"
_interpolate = kernel()(interpolate)


def on_grid(model: Model, job: Job) -> Solution | None:
    """Refine until two lattices agree, and paths sampled from the task itself bear them out."""
    if model.size not in _LEVELS:
        return None
    task, levels = model.task, _LEVELS[model.size]
    grid, guide = _first_grid(model, levels[0], job)
    solution = None
    for points in levels[1:]:
        if (
            grid is None
            or dataclasses.replace(grid, points=points).operations > _OPERATIONS * job.share**0.5
        ):
            break
        job.report(f"solving on a grid of {'×'.join([str(points)] * model.size)} points")
        coarse, leak = _enclosed(grid)
        if not leak < 10 * one_percent(task, coarse.value):
            return Solution(coarse.value, 0.0, "grid", guide, {_LEAKY: leak})
        keep = task.n_steps * points**model.size <= _TABLE_ENTRIES * job.share
        grid = dataclasses.replace(coarse, points=points, stake=coarse.next_stake, keep=keep)
        guide = grid.guide if keep else guide
        # If the error shrinks only as fast as the spacing, twice the last change is still left.
        change = 2 * abs(grid.value - coarse.value)
        doubts = {_COARSE: change, _LEAKY: leak, _UNSEEN: coarse.unseen}
        solution = Solution(grid.value, 0.0, "grid", guide, doubts)
        if coarse.unseen > grid.tolerance:  # Two lattices that both miss a well agree.
            continue
        if change <= 3 * grid.tolerance and grid.resolves_fields:
            solution.doubts[_COARSE] += _contradiction(grid, guide, job)
            if solution.doubts[_COARSE] <= 3 * grid.tolerance:
                break
        elif change <= one_percent(task, grid.value):
            solution.doubts[_COARSE] += _contradiction(grid, guide, job)
    if grid is None or solution is None:
        return None
    value, stderr = average(model, grid.at, job, 2**19 * job.share)
    return dataclasses.replace(solution, value=value, stderr=stderr)


@dataclasses.dataclass(frozen=True, eq=False)
class _Grid:
    """A lattice in a box, and its results.

    Attributes:
        box: the lowest and the highest corner, (2, d).
        starts: a fixed sample of starts, on which grids are compared.
        stake: a bound on what a path that matters spends on work.
        keep: whether to keep the tables that a guide needs.
    """

    model: Model
    box: np.ndarray
    points: int
    starts: np.ndarray
    stake: float
    keep: bool = False

    @property
    def spacing(self) -> np.ndarray:
        return (self.box[1] - self.box[0]) / (self.points - 1)

    @functools.cached_property
    def fields(self) -> list[np.ndarray]:
        return _finite_fields(self.model, _mesh(self.box, self.points))

    @functools.cached_property
    def least(self) -> np.ndarray:
        """The least Ψ and q in the box, between the points too."""
        _, running, terminal = self.fields
        x = _survey(self.model, self.box)
        inside = ((self.box[0] <= x) & (x <= self.box[1])).all(-1)
        return np.minimum([terminal.min(), running.min()], _least_costs(self.model, x[inside]))

    @property
    def floor(self) -> float:
        """The least cost in the box. The sweep measures from it, to make the most of its digits."""
        return self.least[0] + self.model.task.horizon * self.least[1]

    @functools.cached_property
    def unseen(self) -> float:
        """The most that a landmark in the box could save, of those that fit between the points."""
        task, (potential, running, terminal) = self.model.task, self.model.landmarks
        corners = self.box.reshape(2, *task.shape)

        def missed(marks: Landmarks) -> Landmarks:
            x, margin = marks.points[:, None], 3 * marks.widths[:, None, None]
            inside = ((corners[0] - margin <= x) & (x <= corners[1] + margin)).all(2).any(1)
            return marks.select(inside & (marks.widths < self.spacing.max()))

        _, heights, widths = missed(potential)
        # A Gaussian is steepest at e^(−1/2)·height/width, and that force may stand in for control.
        speeds = np.exp(-0.5) * heights / widths / task.friction
        savings = [
            task.control_weight / 2 * task.horizon * speeds**2,
            -task.horizon * missed(running).heights,
            -missed(terminal).heights,
        ]
        return task.shape[0] * float(np.concatenate(savings).max(initial=0))

    @functools.cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The spacing of the nodes in cells, and how many lie to each side."""
        task, (drift, running, terminal) = self.model.task, self.fields
        sigma, weight = np.sqrt(2 * task.diffusion * task.dt), task.control_weight
        speed = np.sqrt(2 * self.stake / (weight * task.horizon))
        # A move is limited by the whole stake, and by the conserved Hamiltonian.
        fastest = 2 * np.abs(drift).max() + 2 * np.sqrt(speed**2 + 2 * np.ptp(running) / weight)
        window = min(
            np.sqrt(2 * self.stake * task.dt / weight + 30 * sigma**2),
            fastest * task.dt + 7 * sigma,
        )
        # Where the noise is negligible, the nodes need only resolve the control.
        finest = speed * task.dt / np.sqrt(self.points)
        usual = np.minimum(max(sigma, finest), 2 * self.spacing)
        # In the last step, a stiff Ψ narrows the integrand.
        lowest = np.unravel_index(terminal.argmin(), terminal.shape)
        around = terminal[tuple(slice(max(i - 1, 0), i + 2) for i in lowest)]
        stiffness = 2 * np.ptp(around) / self.spacing**2 * task.dt / weight
        nodes = np.stack([usual / np.sqrt(1 + np.minimum(stiffness, 1e3)), usual]) / self.spacing
        return nodes, np.minimum(
            np.ceil(window / self.spacing / nodes), self.points // nodes
        ).astype(int)

    @property
    def operations(self) -> float:
        each = 2 * self.quadrature[1][1].sum() + 2 * 4**self.model.size
        return float(self.model.task.n_steps * self.points**self.model.size * each)

    def swept(self, exits: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """J[0] with these sides open, measured from the floor, and the tables if they are kept."""
        task, (drift, running, terminal) = self.model.task, self.fields
        cells = np.moveaxis(drift * task.dt / self.spacing, -1, 0)
        beyond = self.beyond if exits.any() else np.zeros(2)
        lattice = Lattice(
            terminal=terminal - self.least[0],
            running=(running - self.least[1]) * task.dt,
            landing=np.indices(terminal.shape) + cells,
            price=task.control_weight * self.spacing**2 / (2 * task.dt),
            nodes=self.quadrature[0],
            reach=self.quadrature[1],
            beta=min(task.beta, 1e30),
            exits=exits,
            penalty=2 * self.stake + 20 / task.beta,
            beyond=(beyond - self.least) * [1, task.dt],
        )
        keep = self.keep and not exits.any()
        cost, tables = sweep(on_device(lattice), n_steps=task.n_steps, keep=keep)
        return np.asarray(cost), np.asarray(tables) if keep else None

    @functools.cached_property
    def beyond(self) -> np.ndarray:
        """The least Ψ and q around the box, as far out again as it is wide and in any well."""
        width = self.box[1] - self.box[0]
        around = self.box + np.array([[-1], [1]]) * width
        x = _mesh(around, 2 * _LEVELS[self.model.size][0]).reshape(-1, self.model.size)
        x = np.concatenate([x, _survey(self.model, around)])
        outside = (np.abs(x - self.box.mean(0)) >= 0.48 * width).any(-1)
        return _least_costs(self.model, x[outside])

    @functools.cached_property
    def closed(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.swept(np.zeros((self.model.size, 2), bool))

    def at(self, x: np.ndarray, cost: np.ndarray | None = None) -> np.ndarray:
        """F at positions (P, d)."""
        cost = self.closed[0] if cost is None else cost
        return self.floor + self._read(cost, x)

    def _read(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        places = ((x - self.box[0]) / self.spacing).T
        return np.asarray(_interpolate(*on_device((values, places))), float)

    @functools.cached_property
    def value(self) -> float:
        return float(self.at(self.starts).mean())

    @property
    def next_stake(self) -> float:
        return max(1.2 * float(self.at(self.starts).max() - self.floor), self.stake / 100)

    @property
    def tolerance(self) -> float:
        """0.1% of F, or of the stake if that is less: a block's F has an arbitrary offset."""
        above = self.value - self.floor
        return one_percent(self.model.task, np.clip(abs(self.value), above / 10, above)) / 10

    def leak(self, exits: np.ndarray) -> float:
        """How much F could gain from paths that leave by these sides."""
        return abs(self.value - float(self.at(self.starts, self.swept(exits)[0]).mean()))

    @property
    def resolves_fields(self) -> bool:
        """Whether the fields between the points are much as the lattice has them."""
        task, rng = self.model.task, np.random.default_rng(0)
        x = rng.uniform(
            self.box[0] + self.spacing, self.box[1] - self.spacing, (8192, self.model.size)
        )
        drift, running, terminal = _finite_fields(self.model, x)
        known = *np.moveaxis(self.fields[0], -1, 0), *self.fields[1:]
        errors = [
            self._read(a, x) - b for a, b in zip(known, (*drift.T, running, terminal), strict=True)
        ]
        work = task.control_weight / 2 * np.sum(np.square(errors[:-2]), 0)
        cost = task.horizon * (work + np.abs(errors[-2])) + np.abs(errors[-1])
        return bool(np.minimum(cost / (self.stake + 1 / task.beta), 1).mean() < 0.02)

    @property
    def guide(self) -> Table:
        task, tables = self.model.task, self.closed[1]
        assert tables is not None
        return Table(
            tables / np.float32(task.control_weight), self.box[0], self.spacing, np.array(task.dt)
        )


def _mesh(box: np.ndarray, points: int) -> np.ndarray:
    fractions = np.moveaxis(np.indices([points] * box.shape[1]), 0, -1) / (points - 1)
    return box[0] + fractions * (box[1] - box[0])


def _survey(model: Model, box: np.ndarray) -> np.ndarray:
    """Positions (P, N·d) with particles in the wells of q and Ψ, and any others across the box."""
    n_particles, dimension = model.task.shape
    wells = Landmarks.joined(model.landmarks[1:], dimension)
    wells = wells.select(wells.heights < 0)
    if n_particles == 1 or not len(wells.points):
        return np.tile(wells.points, n_particles)
    # Several particles on a grid have one coordinate each, and every combination counts.
    deepest = wells.points[np.argsort(wells.heights)[:_SURVEYED], 0]
    axes = [np.append(deepest, np.linspace(low, high, _SURVEYED)) for low, high in box.T]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, n_particles)


def _least_costs(model: Model, x: np.ndarray) -> np.ndarray:
    """The least Ψ and q at positions (P, N·d), of which there may be none."""
    if not len(x):
        return np.full(2, np.inf)
    _, running, terminal = _finite_fields(model, x)
    return np.array([terminal.min(), running.min()])


def _finite_fields(model: Model, x: np.ndarray) -> list[np.ndarray]:
    """The fields, with a place where one is not finite made too costly to visit."""
    drift, *costs = model.fields(x)
    sound = np.isfinite(drift).all(-1)
    running, terminal = (
        np.where(np.isfinite(cost), np.minimum(cost, _HUGE), _HUGE) for cost in costs
    )
    return [np.where(sound[..., None], drift, 0), np.where(sound, running, _HUGE), terminal]


def _first_grid(model: Model, points: int, job: Job) -> tuple[_Grid | None, Guide]:
    """A box around the paths of the better of two simple guides, and that guide."""
    task = model.task
    starts = model.starts(job.rng, 2048 if callable(task.start) else 1)
    guides = Uncontrolled(), regulator(model)
    trials = [
        simulate(model, guide, np.resize(starts, (128, model.size)), job.rng) for guide in guides
    ]
    best = int(np.argmin([np.median(costs) for *_, costs in trials]))
    paths, _, costs = trials[best]
    if not np.isfinite(costs).any():
        return None, guides[best]
    seen = np.concatenate([starts, paths[np.isfinite(costs)].reshape(-1, model.size)])
    extent = np.ptp(seen, axis=0)
    margin = 0.1 * (extent + (extent.max() or 1.0))
    grid = _Grid(model, np.stack([seen.min(0) - margin, seen.max(0) + margin]), points, starts, 0.0)
    stake = max(costs[np.isfinite(costs)].max() - grid.floor, 0) + 1 / task.beta
    return dataclasses.replace(grid, stake=stake), guides[best]


def _enclosed(grid: _Grid) -> tuple[_Grid, float]:
    """Push out the box's sides until no path that matters reaches one. Returns the leak too."""
    sides = np.eye(2 * grid.model.size, dtype=bool).reshape(-1, grid.model.size, 2)
    leak = grid.leak(sides.max(0))
    for _ in range(16):
        if not leak > grid.tolerance / 2:
            break
        leaks = np.reshape([grid.leak(side) for side in sides], (-1, 2)).T
        # Every side moves a little: a path that leaves by one may return by any other.
        growth = (grid.box[1] - grid.box[0]) * np.where(leaks >= leaks.max() / 30, 0.2, 0.1)
        wider = dataclasses.replace(grid, box=grid.box + [[-1], [1]] * growth, keep=False)
        grid = dataclasses.replace(wider, stake=grid.next_stake + max(grid.floor - wider.floor, 0))
        leak = grid.leak(sides.max(0))
    return grid, leak


def _contradiction(grid: _Grid, guide: Guide, job: Job) -> float:
    """By how much paths sampled under `guide` disagree with the grid, beyond their own error."""
    model, starts = grid.model, grid.starts[:8]
    if not model.task.diffusion:
        return 0.0
    mixture = Mixture(model, [proposal(model, guide, job.rng)], [1.0])
    paths = int(max(4096 * job.share, 512)) // len(starts)
    estimate = mixture.estimate(starts, paths, job.rng)
    gap = float(np.mean(estimate.values - grid.at(starts)))
    allowed = 3 * np.sqrt(np.mean(estimate.stderrs**2) / len(starts))
    # A poor sample errs upward. That excuses it only if the lattice has seen what the paths see.
    if grid.resolves_fields:
        return float(max(abs(gap) - allowed - (gap > 0) * estimate.shortfalls.mean(), 0))
    return float(abs(gap) + allowed + estimate.shortfalls.mean())
