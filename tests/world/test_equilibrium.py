"""`EquilibriumStart` draws from Boltzmann's distribution, over all wells and in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import apic_gym as ag
from apic_gym._interface import TaskInfo

COUNT = 20_000


def task_in(potential, near, **changes):
    arguments = {"diffusion": 1.0, "horizon": 1.0, "dt": 0.01, "terminal_cost": ag.Target()}
    return ag.Task(potential=potential, start=ag.EquilibriumStart(near), **arguments | changes)


def draw(task):
    keys = jax.random.split(jax.random.key(0), COUNT)
    return np.asarray(jax.vmap(task.start)(keys), float).reshape(COUNT, -1)


def distance_from_boltzmann(samples, energy, low, high):
    """Return the Kolmogorov-Smirnov distance from the density exp(−energy)."""
    grid = np.linspace(low, high, 100_001)
    cumulative = special.softmax(-energy(grid)).cumsum()
    return stats.kstest(samples, lambda x: np.interp(x, grid, cumulative)).statistic


CHANCE = 1.95 / COUNT**0.5  # A true sample exceeds this distance once in a thousand times.


@settings(max_examples=8)
@given(st.floats(1, 40), st.floats(-2, 2), st.floats(0.3, 3), st.sampled_from([1e-9, 1, 1e4]))
def test_both_wells_get_their_share_however_high_the_barrier(height, force, temperature, unit):
    potential = ag.DoubleWell(height, unit) + ag.Tilt(force / unit)
    task = task_in(potential, [[unit]], diffusion=unit**2, kT=temperature)

    def energy(x):
        return (height * (x**2 - 1) ** 2 - force * x) / temperature

    assert distance_from_boltzmann(draw(task)[:, 0] / unit, energy, -4, 4) < CHANCE


@pytest.mark.parametrize(("shape", "allowed"), [((1, 2), CHANCE), ((1, 3), CHANCE), ((3, 2), 0.03)])
def test_every_coordinate_finds_both_wells(shape, allowed):
    """Annealing gives a finite sample, whose wells' weights are off by up to about 2%."""
    for samples in draw(task_in(ag.DoubleWell(15.0) + ag.Tilt(0.5), np.ones(shape))).T:
        distance = distance_from_boltzmann(samples, lambda x: 15 * (x**2 - 1) ** 2 - x / 2, -3, 3)
        assert distance < allowed


def test_a_distant_narrow_well_of_a_plain_function_is_found():
    def potential(x):
        return -jnp.logaddexp(-50 * (x[0, 0] - 30) ** 2, -(x[0, 0] ** 2) / 2)

    assert np.mean(draw(task_in(potential, [[0.0]])) > 15) == pytest.approx(1 / 11, abs=0.007)


def test_a_quadratic_energy_gives_its_covariance():
    task = task_in(lambda x: jnp.sum(x**2) / 2 + jnp.sum(jnp.diff(x[:, 0]) ** 2), np.ones((6, 1)))
    differences = np.diff(np.eye(6), axis=0)
    expected = np.linalg.inv(np.eye(6) + 2 * differences.T @ differences)
    assert np.cov(draw(task).T) == pytest.approx(expected, abs=0.02)


def test_a_periodic_axis_needs_no_confinement():
    task = task_in(lambda x: jnp.cos(x).sum(), [[0.0]], space=ag.Periodic([[0, 2 * np.pi]]))
    assert distance_from_boltzmann(draw(task)[:, 0] % (2 * np.pi), np.cos, 0, 2 * np.pi) < CHANCE


def test_the_start_follows_its_task():
    task = ag.load_task("moving-trap")
    stiffer = ag.PotentialControl(ag.Controlled(ag.HarmonicTrap(), "stiffness"), 1, 9, 4, 9)
    assert draw(task.replace(kT=4.0)).std() == pytest.approx(2, rel=0.02)
    assert draw(task.replace(diffusion=4.0)).std() == pytest.approx(1, rel=0.02)
    assert draw(task.replace(actuator=stiffer)).std() == pytest.approx(0.5, rel=0.02)
    assert TaskInfo(task.replace(actuator=stiffer)).free_energy_change() == pytest.approx(
        np.log(1.5)
    )


@pytest.mark.parametrize(
    ("potential", "near"),
    [
        (None, [[0.0]]),
        (ag.Tilt(1.0), [[0.0]]),
        (ag.HarmonicTrap(-1.0), [[0.0]]),
        (ag.HarmonicTrap([1.0, 0.0]), [[0.0, 0.0]]),
        (ag.GaussianTrap(5.0), [[0.0]]),
        (ag.Springs(1.0, 1.0), [[0.0], [1.0]]),
        (lambda x: jnp.sum(x**2 - 0.01 * x**3), [[0.0]]),
    ],
)
def test_an_energy_without_an_equilibrium_is_refused(potential, near):
    with pytest.raises(ValueError, match="start: the energy has no equilibrium"):
        draw(task_in(potential, near))


def test_an_equilibrium_needs_a_temperature():
    with pytest.raises(ValueError, match="diffusion above zero"):
        task_in(ag.HarmonicTrap(), [[0.0]], diffusion=0.0)
