"""Random tasks in one or two coordinates and in any units, with independently computed optima.

Each ingredient is made twice: from the package's parts, in the units asked for, and as a NumPy
formula without units. The optimum is that of the formulas, by a dense transfer matrix.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import apic_gym as ag

STEPS, DT, PERIOD = 8, 0.07, 3.0
HALF_BOX = 2.7  # No path that matters leaves it.


class Units(NamedTuple):
    length: float = 1.0
    time: float = 1.0
    energy: float = 1.0


class Ingredient(NamedTuple):
    """A part, and its formula of positions (P, N, d) and the time."""

    part: Any
    formula: Callable

    def __add__(self, other):
        return Ingredient(
            self.part + other.part, lambda x, t: self.formula(x, t) + other.formula(x, t)
        )


@dataclasses.dataclass
class RandomTask:
    seed: int
    units: Units = Units()  # noqa: RUF009

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        length, time, energy = self.units
        self.shape = n, d = [(1, 1), (1, 2), (2, 1)][rng.integers(3)]
        self.wraps = rng.random(d) < 0.3
        self.diffusion, self.mobility = rng.uniform(0.15, 0.4), rng.choice([1.0, 1.0, 0.6])
        self.start = rng.uniform(-0.7, 0.7, (n, d))
        self.flow = rng.uniform(-0.6, 0.6, d) * (rng.random() < 0.25)
        self.potential = self.one_of(
            [self.nothing, self.trap, self.hills] + [self.springs, self.repulsion] * (n == 2),
            energy,
        )
        self.terminal = self.target(energy) + self.one_of([self.nothing, self.well], energy)
        self.running = self.constant(energy / time) + self.one_of(
            [self.nothing, self.nothing, self.scheduled, self.window], energy / time
        )
        self.stop = self.region() if rng.random() < 0.3 else None
        ends = [-PERIOD / 2 * length, PERIOD / 2 * length]
        self.task = ag.Task(
            potential=self.potential.part,
            terminal_cost=self.terminal.part,
            running_cost=self.running.part,
            stop=self.stop and self.stop.part,
            flow=ag.UniformFlow(self.flow * length / time) if self.flow.any() else None,
            space=ag.Periodic([ends if w else None for w in self.wraps])
            if any(self.wraps)
            else None,
            mobility=self.mobility,
            start=self.start * length,
            diffusion=self.diffusion * length**2 / time,
            friction=energy * time / length**2,
            control_weight=energy * time / length**2,
            max_control=50 * length / time,
            horizon=STEPS * DT * time,
            dt=DT * time,
        )

    def one_of(self, makers, unit):
        return makers[self.rng.integers(len(makers))](unit)

    def offsets(self, x, y):
        """To the nearest image."""
        return x - y - PERIOD * np.round((x - y) / PERIOD) * self.wraps

    def place(self):
        return self.rng.uniform(-1, 1, self.shape[1])

    def nothing(self, unit):
        return Ingredient(ag.Constant(0.0), lambda x, t: np.zeros(len(x)))

    def constant(self, unit):
        value = self.rng.uniform(3, 6)
        return Ingredient(ag.Constant(value * unit), lambda x, t: np.full(len(x), value))

    def target(self, unit):
        centre, weight, length = self.place(), self.rng.uniform(0.5, 3), self.units.length
        return Ingredient(
            ag.Target(centre * length, weight * unit / length**2),
            lambda x, t: weight * np.sum(self.offsets(x, centre) ** 2, (1, 2)),
        )

    def trap(self, unit):
        centre, stiffness, length = self.place(), self.rng.uniform(0.5, 2), self.units.length
        return Ingredient(
            ag.HarmonicTrap(stiffness * unit / length**2, centre * length),
            lambda x, t: stiffness / 2 * np.sum(self.offsets(x, centre) ** 2, (1, 2)),
        )

    def hills(self, unit):
        centres, length = np.array([self.place(), self.place()]), self.units.length
        amplitudes, variance = self.rng.uniform(-0.3, 0.3, 2), self.rng.uniform(0.06, 0.1)

        def formula(x, t):
            r2 = np.sum(self.offsets(x[:, :, None], centres) ** 2, -1)
            heights = amplitudes / np.sqrt(2 * np.pi * variance)
            return np.sum(heights * np.exp(-r2 / (2 * variance)), (1, 2))

        return Ingredient(
            ag.GaussianMixture(centres * length, amplitudes * unit * length, variance * length**2),
            formula,
        )

    def distance(self, x):
        return np.abs(self.offsets(x[:, 0], x[:, 1]))[:, 0]

    def springs(self, unit):
        stiffness, rest, length = *self.rng.uniform(0.3, 1, 2), self.units.length
        return Ingredient(
            ag.Springs(stiffness * unit / length**2, rest * length),
            lambda x, t: stiffness * (self.distance(x) - rest) ** 2,
        )

    def repulsion(self, unit):
        strength, diameter = self.rng.uniform(0.5, 1, 2)
        return Ingredient(
            ag.SoftRepulsion(strength * unit, diameter * self.units.length),
            lambda x, t: strength / 2 * np.maximum(1 - self.distance(x) / diameter, 0) ** 2,
        )

    def well(self, unit):
        """A narrow, deep well, which may act on one particle or along one axis only."""
        (n, d), rng, length = self.shape, self.rng, self.units.length
        centre, depth, radius = self.place(), rng.uniform(2, 4), rng.uniform(0.15, 0.3)
        particles = [int(rng.integers(n))] if n == 2 and rng.random() < 0.6 else list(range(n))
        axes = [int(rng.integers(d))] if d == 2 and rng.random() < 0.3 else list(range(d))

        def formula(x, t):
            r2 = np.sum(self.offsets(x, centre)[:, particles][..., axes] ** 2, -1)
            return -depth * np.sum(np.maximum(1 - r2 / radius**2, 0) ** 3, 1)

        part = ag.Bumps([centre[axes] * length], -depth * unit, radius * length)
        is_whole = (len(particles), len(axes)) == (n, d)
        return Ingredient(part if is_whole else ag.Only(part, particles, axes), formula)

    def scheduled(self, unit):
        """A well that opens, turns into a hill or moves."""
        well, (length, time, _) = self.well(unit), self.units
        times = np.sort(self.rng.uniform(0, STEPS * DT, 3))
        factors = self.rng.permutation([self.rng.uniform(2, 5), 0, self.rng.uniform(-8, 0)])
        shifts = self.rng.uniform(-0.3, 0.3, (3, self.shape[1])) * (self.rng.random() < 0.5)

        def formula(x, t):
            shift = [np.interp(t, times, column) for column in shifts.T]
            return np.interp(t, times, factors) * well.formula(x - shift, t)

        return Ingredient(ag.Scheduled(well.part, times * time, factors, shifts * length), formula)

    def window(self, unit):
        """A plain function that charges only until some step begins."""
        last, weight, (length, time, _) = *self.rng.integers(1, STEPS, 2), self.units

        def function(x, t):
            wave = jnp.sum(1 - jnp.cos(2 * np.pi / PERIOD * (x / length)))
            return jnp.where(t < float(last * DT * time), float(weight * unit), 0) * wave

        def formula(x, t):
            wave = np.sum(1 - np.cos(2 * np.pi / PERIOD * x), (1, 2))
            return (round(t / DT) < last) * weight * wave

        return Ingredient(function, formula)

    def region(self):
        """A ball or a half-space that holds no start. All particles must be in it."""
        length, direction = self.units.length, self.place()
        direction /= np.linalg.norm(direction)
        if self.rng.random() < 0.5:
            centre, radius = self.start[0] + 0.8 * direction, self.rng.uniform(0.2, 0.5)
            return Ingredient(
                ag.Ball(centre * length, radius * length),
                lambda x, t: np.all(np.sum(self.offsets(x, centre) ** 2, -1) <= radius**2, 1),
            )
        offset = self.start[0] @ direction + self.rng.uniform(0.2, 0.5)
        return Ingredient(
            ag.HalfSpace(direction, offset * length),
            lambda x, t: np.all(x @ direction >= offset, 1),
        )

    def optimum(self, points=None):
        """F in units of the energy, by the midpoint rule with so many points on each axis."""
        size, beta = self.start.size, 1 / (2 * self.diffusion)
        points, wraps = points or {1: 1000, 2: 200}[size], np.resize(self.wraps, size)
        widths = np.where(wraps, PERIOD, 2 * HALF_BOX)
        axes = ((np.arange(points) + 0.5) / points - 0.5) * widths[:, None]
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, *self.shape)
        cell = (widths / points).reshape(self.shape)
        variance = 2 * self.diffusion * self.mobility * DT

        def kernels(x):
            """For each coordinate, the chance of a step from each x into each cell."""
            nudges = 1e-6 * np.eye(size).reshape(-1, *self.shape)
            slopes = [
                self.potential.formula(x + h, 0) - self.potential.formula(x - h, 0) for h in nudges
            ]
            drift = -self.mobility * np.transpose(slopes).reshape(x.shape) / 2e-6 + self.flow
            for means, axis, width, wrap in zip(
                (x + DT * drift).reshape(-1, size).T, axes, widths, wraps, strict=True
            ):
                gaps = axis - means[:, None]
                gaps -= wrap * PERIOD * np.round(gaps / PERIOD)
                yield (
                    np.exp(-(gaps**2) / (2 * variance))
                    * width
                    / points
                    / np.sqrt(2 * np.pi * variance)
                )

        def step_back(z, x, kernels, k):
            onward = kernels[0] @ z.reshape(points, -1)
            onward = np.sum(onward * kernels[1], 1) if size == 2 else onward[:, 0]
            return np.exp(-beta * DT * self.running.formula(x, k * DT)) * onward

        stopped = np.zeros(len(mesh))
        if self.stop:  # The share of each cell that lies in the region.
            within = (np.indices([6] * size).reshape(size, -1).T + 0.5) / 6 - 0.5
            stopped = np.mean(
                [self.stop.formula(mesh + w.reshape(self.shape) * cell, 0) for w in within], 0
            )
        z = at_end = np.exp(-beta * self.terminal.formula(mesh, 0))
        from_mesh = list(kernels(mesh))
        for k in reversed(range(1, STEPS)):
            z = stopped * at_end + (1 - stopped) * step_back(z, mesh, from_mesh, k)
        start = self.start[None]
        return -np.log(step_back(z, start, list(kernels(start)), 0).item()) / beta
