"""The exact optimum of tasks that are not matched, against known answers."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import apic_gym as ag
import swimmers
from apic_baselines import evaluate, make_policy, optimal_cost, oracle


@pytest.mark.slow
def test_a_pushed_active_brownian_particle_has_the_known_optimum():
    best = optimal_cost(swimmers.pushed_swimmers())
    assert best.exact == pytest.approx(1.6936, rel=0.002) and best.exact_error < 0.002 * best.exact
    assert best.reliable and best.value <= best.exact <= best.attained


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "least_time"), [(swimmers.rotation, 1.97494), (swimmers.unsteady_sink, 1.03008)]
)
def test_navigation_takes_the_published_least_time(flow, least_time):
    """The goal is a disc of radius 0.02, which a swimmer of speed 1 meets about 0.02 sooner."""
    best = optimal_cost(swimmers.navigation(flow).replace(horizon=round(1.2 * least_time, 1)))
    assert best.exact == pytest.approx(least_time - 0.02, abs=0.02)


class Lever(ag.Actuator):
    """A linear actuator with a quadratic cost, which nothing declares to be so."""

    def action_space(self, task):
        return gym.spaces.Box(-1.0, 1.0, (1,))

    def velocity(self, x, t, a):
        return 20 * a[0] * jnp.array([[1.0], [0.5], [-0.3], [0.0]])

    def cost_rate(self, x, t, a):
        return 0.5 * (20 * a[0]) ** 2


@pytest.mark.parametrize("actuator", [ag.SharedForce([1.0, 0.5, -0.3, 0.0]), Lever()])
def test_a_long_linear_quadratic_task_costs_what_the_algebraic_riccati_equation_says(actuator):
    dt, noise = 0.1, np.array([0.1, 0.2, 0.0, 0.4])
    inputs = dt * np.array([[1.0], [0.5], [-0.3], [0.0]])
    hessian = solve_discrete_are((1 - dt) * np.eye(4), inputs, dt * np.eye(4), [[dt / 2]])
    task = ag.Task(
        potential=ag.HarmonicTrap(1.0),
        running_cost=ag.Target(0.0),
        terminal_cost=lambda x: x[:, 0] @ hessian @ x[:, 0],  # The cost-to-go is then stationary.
        start=[[1.0], [-0.5], [0.3], [0.0]],
        actuator=actuator,
        max_control=20.0,
        diffusion=0.0,
        ambient_diffusion=noise[:, None],
        horizon=1.0,
        dt=dt,
    )
    start = np.ravel(task.start)
    expected = start @ hessian @ start + task.n_steps * 2 * dt * noise @ np.diag(hessian)
    assert optimal_cost(task).exact == pytest.approx(expected, rel=1e-4)
    gain = np.linalg.solve(dt / 2 + inputs.T @ hessian @ inputs, inputs.T @ hessian) * (1 - dt)
    np.testing.assert_allclose(20 * oracle(task).action([*start, 0.0]), -gain @ start, rtol=1e-3)


def test_discrete_actions_cost_what_a_search_over_all_plans_finds():
    task = ag.Task(
        potential=ag.DoubleWell(0.5),
        terminal_cost=ag.Target(0.6, 4.0),
        start=[[-1.0]],
        actuator=ag.Choices([[-1.0], [0.0], [2.0]]),
        control_weight=0.3,
        diffusion=0.0,
        horizon=1.4,
        dt=0.2,
    )
    x, costs = -np.ones(1), np.zeros(1)
    for _ in range(task.n_steps):
        u = np.array([[-1.0], [0.0], [2.0]])
        x, costs = (x + (u - 2 * x * (x**2 - 1)) * 0.2).ravel(), (costs + 0.03 * u**2).ravel()
    least = np.min(costs + 4 * (x - 0.6) ** 2)
    assert optimal_cost(task).exact == pytest.approx(least, rel=0.002)
    assert evaluate(make_policy("optimal", task), task, 1).mean == pytest.approx(least, rel=0.002)


@pytest.mark.parametrize("method", ["closed-form", "blocks", "grid", "sampling", "route-search"])
def test_the_path_integral_is_never_reported(method):
    task = ag.load_task("double-well", ambient_diffusion=0.1)
    with pytest.raises(ValueError, match="control and noise enter together"):
        optimal_cost(task, method=method)
