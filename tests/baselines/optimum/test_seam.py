"""Algorithms know the world through its step. None takes its Jacobian for symmetric."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from apic_baselines import make_policy, shoot
from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem
from apic_gym import Scheduled, TaylorGreenFlow, UniformFlow
from bound import lower_bound
from sheared import JACOBIAN, TASK, exact

CALM = TASK.replace(diffusion=0.0)


@pytest.mark.parametrize(
    ("method", "task"),
    [
        ("closed-form", TASK),
        pytest.param("grid", TASK, marks=pytest.mark.slow),
        pytest.param("sampling", TASK, marks=pytest.mark.slow),
        ("route-search", CALM),
    ],
)
def test_each_method_is_right_in_a_shear_flow(method, task):
    found = solve(Problem(Model(task), np.random.default_rng(0)), method)
    assert found.is_reliable(task)
    assert found.value == pytest.approx(exact(task)[0], rel=3e-3)


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("guide", {}, 1e-3),
        ("pontryagin", {}, 1e-3),
        ("apic", {"guide": lambda k, x: -x, "n_paths": 20_000}, 0.03),
    ],
)
def test_each_controller_is_right_in_a_shear_flow(name, options, tolerance):
    action, _ = make_policy(name, TASK, **options).predict([*TASK.start[0], 0.0])
    np.testing.assert_allclose(TASK.max_control * action, exact()[1], atol=tolerance)


@pytest.mark.slow
def test_shooting_is_right_in_a_shear_flow():
    extremal = shoot(CALM)
    hamiltonian = np.block([[JACOBIAN, -np.eye(2)], [-np.diag([0, 0.6]), -JACOBIAN.T]])
    end = expm(hamiltonian) @ np.append(extremal.positions[0], extremal.costates[0])
    np.testing.assert_allclose(end[2:], 4 * end[:2], atol=2e-3)


def push(t):
    return np.array([3.0, -2.0]) * t


GUSTS = TASK.flow + Scheduled(UniformFlow([3.0, -2.0]), [0, 1], factors=[0, 1])
WORLDS = {
    "mobility": {"mobility": [0.5, 3.0]},
    "driven": {"driven": [False, True]},
    "time": {"flow": GUSTS},
    "all": {"mobility": [0.5, 3.0], "driven": [False, True], "flow": GUSTS},
}


def widened(name, **changes):
    task = TASK.replace(**WORLDS[name], **changes)
    return task, *(exact(task, push) if task.flow is GUSTS else exact(task))


@pytest.mark.parametrize("name", WORLDS)
def test_the_closed_form_holds_for_any_linear_step(name):
    task, value, control = widened(name)
    best = lower_bound(task)
    assert (best.method, best.value) == ("closed form", pytest.approx(value, rel=1e-5))
    action, _ = make_policy("guide", task).predict([*TASK.start[0], 0.0])
    np.testing.assert_allclose(task.max_control * action, control[-task.action_size :], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "name", "diffusion"),
    [
        ("grid", "all", 0.2),
        ("route-search", "mobility", 0.0),
        ("route-search", "time", 0.0),
        pytest.param("route-search", "all", 0.0, marks=pytest.mark.slow),
        pytest.param("sampling", "all", 0.2, marks=pytest.mark.slow),
    ],
)
def test_each_method_is_right_in_a_wider_world(method, name, diffusion):
    task, value, _ = widened(name, diffusion=diffusion)
    found = solve(Problem(Model(task), np.random.default_rng(0)), method)
    assert found.is_reliable(task)
    assert found.value == pytest.approx(value, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("pontryagin", {}, 2e-3),
        ("apic", {"guide": lambda k, x: -x / 2, "n_paths": 40_000}, 0.05),
        ("mppi", {"n_paths": 40_000}, 0.3),  # It smooths its update over the next steps.
    ],
)
def test_each_controller_is_right_in_a_wider_world(name, options, tolerance):
    task, _, control = widened("all", diffusion=2.0)  # So warm that any guide will do.
    action, _ = make_policy(name, task, **options).predict([*TASK.start[0], 0.0])
    np.testing.assert_allclose(task.max_control * action, control[1:], atol=tolerance)


@pytest.mark.slow
def test_shooting_is_the_limit_of_short_steps_in_a_wider_world():
    task, value, _ = widened("all", diffusion=0.0, dt=0.004)
    extremal = shoot(task)
    assert extremal.cost == pytest.approx(value, rel=0.02)
    assert not extremal.controls[:, 0, 0].any()


def test_a_plain_function_that_is_linear_only_at_first_has_no_closed_form():
    task = TASK.replace(flow=lambda x, t: jnp.where(t > 0.75, jnp.sin(3 * x), x))
    with pytest.raises(ValueError, match="needs linear dynamics"):
        lower_bound(task, method="closed-form")


@pytest.mark.slow
def test_particles_in_a_flow_are_solved_one_by_one():
    one = TASK.replace(flow=TaylorGreenFlow(2.0))
    best = lower_bound(one.replace(start=np.tile(one.start, (4, 1))))
    assert best.method == "grid, on 4 independent blocks"
    assert best.value == pytest.approx(4 * lower_bound(one).value, rel=3e-3)
