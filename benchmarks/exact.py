"""Seeded problems for the sampler, whose optimum is known by other means."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import apic_gym as ag
from apic_baselines import optimal_cost


class Known(NamedTuple):
    """A task, its F, and how far that may be off."""

    task: ag.Task
    optimum: float
    error: float = 0.0


class Preference(ag.Part):
    """Ψ = −log φ/β, where φ is a sum of Gaussians about whole configurations (M, N, d)."""

    centres: np.ndarray
    log_weights: np.ndarray
    variance: float
    beta: float

    def __call__(self, x: jax.Array, blur: float = 0.0) -> jax.Array:
        """With `blur`, of the mean of φ over a noise of that variance."""
        wide = self.variance + blur
        exponents = self.log_weights - jnp.sum((x - self.centres) ** 2, (1, 2)) / (2 * wide)
        return (
            x.size / 2 * jnp.log1p(blur / self.variance) - jax.nn.logsumexp(exponents)
        ) / self.beta


class Compensation(ag.Part):
    """q·dt = log(Pφ/φ)/β, where P takes the mean over a step. Then F = Ψ at every step."""

    preference: Preference
    potential: ag.Part
    dt: float
    diffusion: float

    def __call__(self, x: jax.Array) -> jax.Array:
        landing = x - jax.grad(self.potential)(x) * self.dt
        return (
            self.preference(x) - self.preference(landing, 2 * self.diffusion * self.dt)
        ) / self.dt


def constructed(
    potential: ag.Part,
    start: np.ndarray,
    ends: np.ndarray,
    diffusion: float,
    dt: float,
    rng: np.random.Generator,
) -> Known:
    """Any drift, and several `ends` whose weights are within a factor of e²."""
    horizon, beta = 50 * dt, 1 / (2 * diffusion)
    variance = 2 * diffusion * horizon / 3  # Optimal paths come e⁻³ of the way from an end.
    distances = np.sum((ends - start) ** 2, (1, 2)) / (2 * variance)
    log_weights = distances - distances.mean() - rng.uniform(0, 2, len(ends))
    preference = Preference(ends, log_weights, variance, beta)
    task = ag.Task(
        potential=potential,
        running_cost=Compensation(preference, potential, dt, diffusion),
        terminal_cost=preference,
        start=start,
        diffusion=diffusion,
        horizon=horizon,
        dt=dt,
    )
    return Known(task, float(-logsumexp(log_weights - distances) / beta))


def _wells(rng: np.random.Generator) -> ag.Part:
    """The paper's 20 wells, with σ = 0.1."""
    return ag.GaussianMixture(rng.uniform(-0.5, 0.5, (20, 2)), -0.01, 0.01)


def network(seed: int) -> Known:
    """5 or 15 particles on springs, among narrow wells, with four formations to choose from."""
    rng, count = np.random.default_rng(seed), (5, 15)[seed % 2]
    start = rng.normal(-0.2, 0.1, (count, 2))
    ends = start + rng.normal(0, 0.15, (4, 1, 2)) + rng.normal(0, 0.05, (4, count, 2))
    return constructed(_wells(rng) + ag.Springs(0.5 / count, 0.2), start, ends, 0.003, 0.03, rng)


def chain(seed: int) -> Known:
    """12 or 30 coupled double wells, of which any of six stretches may flip."""
    rng, count = np.random.default_rng(seed), (12, 30)[seed % 2]
    sites, firsts = np.arange(count), rng.choice(count - count // 3, (6, 1), replace=False)
    ends = np.where((firsts <= sites) & (sites < firsts + count // 3), 1.0, -1.0)[..., None]
    potential = ag.DoubleWell(rng.uniform(1, 2)) + ag.Springs(1.0, 0.0, links="chain")
    return constructed(potential, -np.ones((count, 1)), ends, 0.2, 0.02, rng)


def cluster(seed: int) -> Known:
    """A hexagon of seven Morse particles, whose middle one may trade places with any other."""
    rng, angles = np.random.default_rng(seed), np.arange(6) * np.pi / 3
    hexagon = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    ends = np.tile(hexagon, (6, 1, 1))
    for end, outer in zip(ends, range(1, 7), strict=True):
        end[[0, outer]] = end[[outer, 0]]
    start = hexagon + rng.normal(0, 0.03, hexagon.shape)
    return constructed(ag.Morse(rng.uniform(0.3, 0.6), 1.0, 2.0), start, ends, 0.1, 0.01, rng)


def places(seed: int) -> Known:
    """6 or 10 free particles, and as many places in any order. exp(−β·F) is a permanent."""
    rng, count = np.random.default_rng(seed), (6, 10)[seed % 2]
    angles, weight, diffusion = np.arange(count) * 2 * np.pi / count, 10.0, 0.05
    # A unit apart, so that no path of any weight ends with a place empty.
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) / (2 * np.sin(np.pi / count))
    start = rng.normal(0, 0.3, (count, 2))
    task = ag.Task(
        terminal_cost=ag.PlacesTarget(ring, weight),
        start=start,
        diffusion=diffusion,
        horizon=1.0,
        dt=0.02,
    )
    stiffness = 1 + 2 * weight
    alone = weight * np.sum((start[:, None] - ring) ** 2, -1) / stiffness
    alone += 2 * diffusion * np.log(stiffness)
    return Known(task, -_log_permanent(-task.beta * alone) / task.beta)


def _log_permanent(logarithms: np.ndarray) -> float:
    @functools.cache
    def of(columns: frozenset[int]) -> float:
        row = logarithms[len(columns) - 1]
        return float(logsumexp([row[j] + of(columns - {j}) for j in columns])) if columns else 0.0

    return of(frozenset(range(len(logarithms))))


def crowd(seed: int) -> Known:
    """Five free particles cross narrow wells at low noise. A grid solves each alone."""
    rng = np.random.default_rng(seed)
    task = ag.load_task("default", potential=_wells(rng), start=rng.normal(-0.4, 0.05, (5, 2)))
    return _summed(task, [task.replace(start=[point]) for point in task.start])


def short_chains(seed: int) -> Known:
    """Four chains of three double wells flip. A grid solves one chain."""
    rng = np.random.default_rng(seed)
    wells, stiffness = ag.DoubleWell(rng.uniform(1.5, 2.5)), rng.uniform(0.5, 1.5)

    def chains(count: int) -> ag.Task:
        links = [[3 * c + i, 3 * c + i + 1] for c in range(count) for i in range(2)]
        return ag.Task(
            potential=wells + ag.Springs(stiffness, 0.0, links=links),
            terminal_cost=ag.Target(1.0, 3.0),
            start=-np.ones((3 * count, 1)),
            diffusion=0.25,
            horizon=1.5,
            dt=0.025,
        )

    return _summed(chains(4), [chains(1)] * 4)


def _summed(task: ag.Task, pieces: list[ag.Task]) -> Known:
    found = [optimal_cost(piece) for piece in pieces]
    assert all(each.method == "grid" for each in found)
    return Known(task, sum(each.value for each in found), sum(each.doubt for each in found))


KINDS: dict[str, Callable[[int], Known]] = {
    kind.__name__: kind for kind in (network, chain, cluster, places, crowd, short_chains)
}
