"""The direct method, against linear-quadratic optima that are computed in double precision."""

import numpy as np
import pytest

import apic_gym
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes.direct import DirectSolver
from linear_quadratic import TASK, solve

# Costs are evaluated in single precision, and are sums of about ten terms.
COST_TOLERANCE = 1e-6
# The cost is quadratic near its minimum, so a path is known to the square root of that.
PATH_TOLERANCE = 1e-3


def random_paths(starts, steps):
    paths = np.random.default_rng(0).normal(size=(len(starts), steps + 1, len(starts[0])))
    paths[:, 0] = starts
    return paths


def solver_for(task, paths):
    return DirectSolver(Model(task), paths, np.random.default_rng(0))


@pytest.mark.parametrize("steps", [10, 4, 1])
def test_each_path_reaches_the_linear_quadratic_optimum_for_its_own_start(steps):
    starts = [[0.5, 1.0], [-1.0, 0.3]]
    guesses = random_paths(starts, steps)
    paths, costs = solver_for(TASK, guesses).relax(guesses, 200, 1e-9)
    for start, path, cost in zip(starts, paths, costs, strict=True):
        exact = solve(start, steps)
        assert cost == pytest.approx(exact.cost, rel=COST_TOLERANCE)
        np.testing.assert_allclose(path, exact.path, atol=PATH_TOLERANCE)


def test_the_route_along_the_optimal_path_has_the_optimal_controls_and_costates():
    exact = solve(TASK.start[0])
    route = solver_for(TASK, exact.path[None]).route(exact.path)
    # A control is the difference of velocities of up to 4, which are rounded to single precision.
    np.testing.assert_allclose(route.controls, exact.controls, atol=2e-6)
    np.testing.assert_allclose(route.costates, exact.costates, atol=2e-6)
    assert route.length == TASK.n_steps


def test_the_preconditioner_is_the_exact_hessian_for_a_free_particle():
    # The optimum is a straight line, at the cost w·p²/(1 + 2·w·μ·T/γ) = 50/7.
    target = apic_gym.Target(5.0, 2.0)
    task = apic_gym.Task(
        terminal_cost=target,
        mobility=3.0,
        control_weight=2.0,
        start=[[0.0]],
        diffusion=0.0,
        horizon=1.0,
        dt=0.1,
    )
    guesses = random_paths([[0.0]], task.n_steps)
    solver = solver_for(task, guesses)
    # Ψ's curvature comes from a difference over 1e-3 of the extent in single precision, so it is
    # right to about 1e-4. That error is of first order in the residual and in the step.
    route = solver.route(guesses[0])
    assert route.residual == pytest.approx(1 - 50 / 7 / route.cost, rel=3e-4)
    paths, _ = solver.relax(guesses, 1, 0.0)
    np.testing.assert_allclose(paths[0, :, 0], np.linspace(0, 30 / 7, 11), atol=3e-4 * 5)
