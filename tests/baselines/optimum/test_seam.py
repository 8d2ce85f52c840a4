"""Algorithms know the world through its step. None takes its Jacobian for symmetric."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from apic_baselines import make_policy, optimal_cost, shoot
from apic_baselines._optimum.methods import closed_form, grid, noiseless
from apic_baselines._optimum.methods.problem import Problem
from apic_baselines._optimum.methods.sampling import method as sampling
from apic_baselines._optimum.model import Model
from apic_gym._core import dynamics
from sheared import JACOBIAN, TASK, exact

CALM = TASK.replace(diffusion=0.0)


@pytest.mark.parametrize(
    ("method", "task"),
    [
        (closed_form.in_closed_form, TASK),
        (grid.on_grid, TASK),
        pytest.param(sampling.by_sampling, TASK, marks=pytest.mark.slow),
        (noiseless.by_search, CALM),
    ],
)
def test_each_method_is_right_in_a_shear_flow(method, task):
    found = method(Problem(Model(task), np.random.default_rng(0)))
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


def test_shooting_is_right_in_a_shear_flow():
    extremal = shoot(CALM)
    hamiltonian = np.block([[JACOBIAN, -np.eye(2)], [-np.diag([0, 0.6]), -JACOBIAN.T]])
    end = expm(hamiltonian) @ np.append(extremal.positions[0], extremal.costates[0])
    np.testing.assert_allclose(end[2:], 4 * end[:2], atol=2e-3)


def with_step(monkeypatch, kick_of, **changes):
    """The task in a world with other kicks. A new function makes sure that it is compiled anew."""
    usual = dynamics.displacement

    def displacement(task, t, x, kick, known_drift=None):
        return usual(task, t, x, kick_of(t, kick), known_drift)

    for module in "apic_gym._core.dynamics", "apic_baselines._optimum.model":
        monkeypatch.setattr(f"{module}.displacement", displacement)
    return TASK.replace(terminal_cost=lambda x: 2 * jnp.sum(x**2), **changes)


@pytest.mark.parametrize("diffusion", [0.0, 0.2])
@pytest.mark.parametrize("kick_of", [lambda t, kick: 2 * kick, lambda t, kick: kick + t])
def test_a_method_declines_a_step_that_it_cannot_serve(kick_of, diffusion, monkeypatch):
    with pytest.raises(ValueError, match="need a steady step to which the kick adds"):
        optimal_cost(with_step(monkeypatch, kick_of, diffusion=diffusion))


def test_apic_needs_nothing_of_the_step(monkeypatch):
    """Where a kick moves twice as far, the control is half that for a quarter of the γ."""
    start, alike = [*TASK.start[0], 0.0], TASK.replace(control_weight=0.25, diffusion=0.8)
    expected = make_policy("guide", alike).predict(start)[0] / 2
    task = with_step(monkeypatch, lambda t, kick: 2 * kick)
    action, _ = make_policy("apic", task, guide=lambda k, x: -x / 2, n_paths=40_000).predict(start)
    np.testing.assert_allclose(action, expected, rtol=0.05)
