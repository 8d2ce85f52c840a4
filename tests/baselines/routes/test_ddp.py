"""Differential dynamic programming, against a linear-quadratic optimum and a closed form.

Compiling DDP takes seconds, so the tests share two tasks and one batch size.
"""

import numpy as np
import pytest

import apic_gym
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes import ddp
from apic_baselines._optimum.routes.ddp_solver import _BATCH_SIZE, DdpSolver
from apic_baselines._optimum.unsuited import Unsuited
from linear_quadratic import MOBILITY, RUNNING_HESSIAN, TASK, solve

DRIVEN = (False, True)
UNDERACTUATED = Model(TASK.replace(driven=DRIVEN))

# Costs are evaluated in single precision, and the solver stops at a relative decrease of 1e-6.
COST_TOLERANCE = 2e-6
# The cost is quadratic near its minimum, so a trajectory is known to the square root of that.
PATH_TOLERANCE = COST_TOLERANCE**0.5
# Gains and costates are of order 1, and are rounded to single precision in each of ten steps.
RECURSION_TOLERANCE = 1e-5


def run_ddp(path, iterations, tracking_iterations=0, tracking_weights=(0, 0)):
    """Return the trajectory and the gains that DDP reaches on the underactuated task."""
    references = ddp.Reference(
        np.tile(np.float32(path), (_BATCH_SIZE, 1, 1)),
        np.tile(np.float32(tracking_weights), (_BATCH_SIZE, 1)),
        np.zeros(_BATCH_SIZE, np.int32),
    )
    limits = np.int32(tracking_iterations), np.int32(iterations), np.float32(1e-6)
    batches = ddp.optimise(UNDERACTUATED.device_task, references, *limits)
    return [type(batch)(*(np.asarray(rows)[0] for rows in batch)) for batch in batches]


def resting_path(steps=TASK.n_steps):
    """Return a guess that is infeasible, since the flow moves the undriven coordinate."""
    return np.tile(TASK.start, (steps + 1, 1))


def test_an_infeasible_guess_leads_to_the_linear_quadratic_optimum():
    trajectory, _ = run_ddp(resting_path(), iterations=10)
    exact = solve(TASK.start[0], driven=DRIVEN)
    assert trajectory.cost == pytest.approx(exact.cost, rel=COST_TOLERANCE)
    np.testing.assert_allclose(trajectory.path, exact.path, atol=PATH_TOLERANCE)
    np.testing.assert_allclose(trajectory.controls, exact.controls, atol=PATH_TOLERANCE)


def test_the_costates_on_the_optimal_path_are_the_gradient_of_the_cost_to_go():
    exact = solve(TASK.start[0], driven=DRIVEN)
    _, gains = run_ddp(exact.path, iterations=1)
    np.testing.assert_allclose(gains.costates, exact.costates, atol=RECURSION_TOLERANCE)


def test_the_feedback_gains_are_those_of_the_damped_linear_quadratic_problem():
    # The first iteration has the damping 1/n, which acts as an extra quadratic running cost.
    _, gains = run_ddp(resting_path(), iterations=1)
    hessian = RUNNING_HESSIAN + TASK.control_weight / (TASK.horizon**2 * MOBILITY[1]) * np.eye(2)
    for k in 0, 5, 9:
        # The optimal control is linear in x, so unit starts give the columns of the matrix.
        columns = [solve(x, TASK.n_steps - k, DRIVEN, hessian).controls[0] for x in np.eye(2)]
        np.testing.assert_allclose(-gains.feedback[k].T, columns, atol=RECURSION_TOLERANCE)


def test_the_tracking_penalty_pulls_an_undriven_coordinate_onto_the_reference():
    # This path is feasible, and far from the optimal one. The guess omits its driven coordinate.
    feasible, _ = run_ddp(np.linspace(TASK.start[0], [0.0, 3.0], 11), iterations=0)
    guess = np.column_stack([feasible.path[:, 0], np.ones(11)])
    weight = 1e4
    tracked, _ = run_ddp(guess, iterations=0, tracking_iterations=8, tracking_weights=(weight, 0))
    # The feasible path has no penalty, so the least merit is at most that path's cost.
    penalty = TASK.dt / 2 * weight * np.sum((tracked.path - guess)[:-1, 0] ** 2)
    assert tracked.merit == pytest.approx(tracked.cost + penalty, rel=COST_TOLERANCE)
    assert tracked.merit < feasible.cost


def test_a_route_that_starts_late_is_optimal_for_the_remaining_steps():
    solver = DdpSolver(UNDERACTUATED, np.random.default_rng(0))
    paths, costs = solver.relax(resting_path(4)[None], 200, 0.0)
    route, exact = solver.route(paths[0]), solve(TASK.start[0], 4, DRIVEN)
    assert [costs[0], route.cost] == pytest.approx([exact.cost] * 2, rel=COST_TOLERANCE)
    np.testing.assert_allclose(route.path, exact.path, atol=PATH_TOLERANCE)
    assert route.length == 4


@pytest.mark.slow
def test_a_route_to_a_stopping_region_balances_time_against_work():
    # Covering a distance of 1 at the speed u costs u/2 + q/u. That is least at u = √(2·q) = 1.9,
    # which takes 5.26 steps. With whole steps, m of them cost 1/(2·m·dt) + q·m·dt.
    q = 1.9**2 / 2
    task = apic_gym.Task(
        running_cost=apic_gym.Constant(q),
        stop=apic_gym.HalfSpace([1.0], 1.0),
        start=[[0.0]],
        diffusion=0.0,
        horizon=1.0,
        dt=0.1,
    )
    solver = DdpSolver(Model(task), np.random.default_rng(0))
    paths, costs = solver.relax(np.linspace(0, 1.3, 11).reshape(1, 11, 1), 200, 0.0)
    assert costs[0] == pytest.approx(1.9, rel=COST_TOLERANCE)

    route = solver.route(paths[0])
    assert route.length == 6
    # The speeds that are tried lie 1.5/(31·6) = 0.8% of 1.9 apart, which is 1.8% of the work.
    least_work_cost = 1 / (2 * 0.6)
    assert 0 <= route.cost - (least_work_cost + q * 0.6) <= 0.019 * least_work_cost
    assert route.overshoot == pytest.approx(route.cost - 1.9, abs=1.9 * COST_TOLERANCE)


def test_a_task_with_too_many_coordinates_is_refused():
    task = TASK.replace(driven=DRIVEN, start=np.zeros((33, 2)))
    with pytest.raises(Unsuited, match="up to 64 coordinates, and this task has 66"):
        DdpSolver(Model(task), np.random.default_rng(0))
