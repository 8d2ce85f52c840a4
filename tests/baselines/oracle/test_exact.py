"""The exact optimum, against brute force, closed forms and published values."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym as ag
from apic_baselines import evaluate, make_policy, optimal_cost
from apic_baselines._optimum.exact import choice
from apic_baselines._optimum.exact.grid import GHOSTS, Grid
from apic_baselines._optimum.exact.sweep import gaussian_weights
from apic_baselines._optimum.guides.base import Uncontrolled
from apic_baselines._optimum.guides.regulator import regulator
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.references import shipped_optimum
from bellman import WELL, forces, least_cost

X = np.arange(-300, 301) / 100


def solved(task, guide=None):
    """Solve without the lower bound, whose feedback law would only place the grid."""
    model = Model(task)
    problem = Problem(model, np.random.default_rng(0))
    return choice.solve(problem, lambda: guide or regulator(model))[0]


def in_well(actions, x=X):
    cost = least_cost(
        lambda x, t: 4 * x * (1 - x**2), lambda x: 3 * (x - 1) ** 2, x, actions, 0.3, 0.04, 25
    )
    return np.interp(-1, x, cost)


def assert_right(found, truth):
    assert found.value == pytest.approx(truth, rel=2e-3, abs=0)
    assert found.error <= 2e-3 * abs(truth)
    assert abs(found.value - truth) <= found.error + 5e-4 * abs(truth)  # The brute force's error.


@pytest.mark.usefixtures("optimised_code")
@pytest.mark.parametrize("limit", [12.0, 1.5])
def test_a_double_well_costs_what_brute_force_gives_whether_or_not_the_limit_binds(limit):
    assert_right(solved(WELL.replace(max_control=limit)), in_well(forces(limit)))


@pytest.mark.usefixtures("optimised_code")
def test_the_optimum_is_the_same_in_si_units():
    length, time, energy = 1e-9, 1e-12, 4.1e-21
    molecule = ag.Task(
        potential=ag.DoubleWell(energy, length),
        terminal_cost=ag.Target(length, 3 * energy / length**2),
        start=[[-length]],
        diffusion=0.3 * length**2 / time,
        horizon=time,
        dt=0.04 * time,
        friction=energy * time / length**2,
        control_weight=energy * time / length**2,
        max_control=1.5 * length / time,
    )
    assert_right(solved(molecule), energy * in_well(forces(1.5)))


def test_the_preset_has_its_published_value():
    assert shipped_optimum(ag.load_task("double-well")).exact == pytest.approx(9.035, abs=5e-4)


@pytest.mark.slow
def test_time_a_flow_a_seam_and_a_stop_together():
    task = ag.Task(
        space=ag.Periodic([[-1.0, 1.0]]),
        flow=lambda x, t: jnp.cos(jnp.pi * x) + jnp.sin(6 * t),
        running_cost=lambda x, t: 4 + t + 0 * x[0, 0],
        stop=ag.Ball([-0.6], 0.1),
        start=[[0.5]],
        diffusion=0.1,
        horizon=1.0,
        dt=0.04,
        max_control=2.0,
    )
    x = (np.arange(400) + 0.5) / 200 - 1
    more = {"running": lambda x, t: 4 + t, "stop": lambda x: abs(x + 0.6) < 0.1, "period": 2}
    cost = least_cost(
        lambda x, t: np.cos(np.pi * x) + np.sin(6 * t),
        np.zeros_like,
        x,
        forces(2),
        0.1,
        0.04,
        25,
        **more,
    )
    assert_right(solved(task), np.interp(0.5, x, cost))


@pytest.mark.slow
def test_noise_whose_size_varies_with_the_position():
    task = WELL.replace(potential=None, mobility=lambda x: 1 + 0.5 * jnp.sin(2 * x))
    cost = least_cost(
        lambda x, t: 0.3 * np.cos(2 * x),
        lambda x: 3 * (x - 1) ** 2,
        X,
        forces(10),
        0.3,
        0.04,
        25,
        width=lambda x: np.sqrt(1 + 0.5 * np.sin(2 * x)),
    )
    assert_right(solved(task), np.interp(-1, X, cost))


class ThreeSpeeds(ag.Actuator):
    """Stand still, or move either way at the speed 3, at a cost of 2 for each unit of time."""

    def action_space(self, task):
        return gym.spaces.Discrete(3)

    def velocity(self, x, t, a):
        return jnp.full_like(x, 3.0 * (a - 1))

    def cost_rate(self, x, t, a):
        return 2.0 * (a != 1)


@pytest.mark.slow
def test_the_programme_serves_another_actuator_with_a_finite_set_of_actions():
    found = solved(WELL.replace(actuator=ThreeSpeeds()), Uncontrolled())
    assert_right(found, in_well([(-3, 2), (0, 0), (3, 2)]))


@pytest.mark.slow
def test_independent_particles_cost_the_sum_of_their_costs():
    task = WELL.replace(start=[[-1.0]] * 5, max_control=1.5)
    found = solved(task)
    assert "blocks" in found.account
    assert_right(found, 5 * in_well(forces(1.5)))


@pytest.mark.slow
def test_three_coupled_coordinates_cost_what_they_do_before_a_rotation():
    # Independent axes, of which one is a double well. Periodic bounds far away keep them together.
    def potential(x):
        return ((x[0] @ axis) ** 2 - 1) ** 2

    axis = np.array([2.0, 1.0, 2.0]) / 3
    task = ag.Task(
        potential=potential,
        terminal_cost=ag.Target(axis, 3.0),
        start=[-axis],
        space=ag.Periodic([[-50, 50], None, None]),
        diffusion=0.3,
        horizon=0.2,
        dt=0.04,
        max_control=40,
    )
    arguments = X, forces(20), 0.3, 0.04, 5
    along = least_cost(lambda x, t: 4 * x * (1 - x**2), lambda x: 3 * (x - 1) ** 2, *arguments)
    across = least_cost(lambda x, t: 0 * x, lambda x: 3 * x**2, *arguments)
    found = solved(task)
    assert found.account == "dynamic programming"
    assert_right(found, np.interp(-1, X, along) + 2 * np.interp(0, X, across))


def test_a_linear_quadratic_task_with_a_random_start_has_its_closed_form():
    task = ag.Task(
        terminal_cost=ag.Target(1.0, 2.0),
        start=ag.GaussianStart(np.zeros((4, 3)), 0.5),
        diffusion=0.2,
        horizon=1.0,
        dt=0.1,
        max_control=50,
    )
    weights = 1 / (1 / 2 + 2 * 0.1 * np.arange(11))  # J = weight·x², with so many steps left.
    truth = 12 * (weights[-1] * (1 + 0.25) + 2 * 0.2 * 0.1 * weights[:-1].sum())
    best = optimal_cost(task)
    assert abs(best.exact - truth) <= best.exact_error <= 1e-3 * truth
    assert best.value < 0.99 * best.exact
    regret = evaluate(make_policy("optimal", task), task, 512).regret
    assert regret.against == "exact" and "exact" in str(regret)
    assert regret.low < 1 < regret.high < 1.05
    assert optimal_cost(task, exact=False).exact is None


def test_a_large_task_whose_limit_binds_has_no_exact_optimum():
    chain = ag.Springs(1.0, 0.0, links="chain")
    task = WELL.replace(potential=chain, start=np.arange(4.0)[:, None], max_control=0.5)
    found = solved(task)
    assert found.value is None and "within their limit" in found.account


@given(st.floats(0.01, 8))
def test_the_noise_on_a_grid_is_a_distribution_with_the_right_variance(width):
    weights = gaussian_weights(width)
    offsets = np.arange(len(weights)) - len(weights) // 2
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert weights @ offsets**2 == pytest.approx(width**2, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_interpolation_is_exact_for_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    counts, matrix = rng.integers(5, 9, 2), rng.normal(size=(3, 3))
    grid = Grid.in_box(np.array([[-1.0, 0.0], [1.0, 3.0]]), counts, np.zeros(2, bool))

    def quadratic(x):
        z = np.vstack([x, np.ones(x.shape[1])])
        return np.sum(z * (matrix @ z), 0)

    indices = np.indices(counts + 2 * GHOSTS).reshape(2, -1) - GHOSTS
    table = quadratic(grid.corner[:, None] + grid.spacing[:, None] * indices)
    x = rng.uniform(*grid.box, (16, 2)).T
    found = grid.interpolate(jnp.asarray(np.resize(table, 256)), 0, jnp.asarray(x))
    np.testing.assert_allclose(found, quadratic(x), atol=1e-4)
