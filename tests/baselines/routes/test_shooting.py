"""Multiple shooting, against the matrix exponential of a linear Hamiltonian system."""

import numpy as np
import pytest
from scipy.linalg import expm

import apic_gym
from apic_baselines._optimum.routes.shooting import shoot
from apic_baselines._optimum.unsuited import Unsuited
from linear_quadratic import DRIFT_JACOBIAN, MOBILITY, RUNNING_HESSIAN, TASK, TERMINAL_HESSIAN

START = np.array([-1.0, 0.8])  # This is not the task's own start.
TOLERANCE = 1e-4  # The relative residual that counts as converged. x and λ are of order 1.


def exact_extremal(hard_target):
    """Return x and λ at the task's times. Pontryagin's equations are linear for this task."""
    generator = np.block(
        [
            [DRIFT_JACOBIAN, -np.diag(MOBILITY) / TASK.control_weight],
            [-RUNNING_HESSIAN, -DRIFT_JACOBIAN.T],
        ]
    )
    flows = np.array([expm(generator * TASK.dt * k) for k in range(TASK.n_steps + 1)])
    end_condition = TERMINAL_HESSIAN @ flows[-1, :2] - (0 if hard_target else flows[-1, 2:])
    costate = -np.linalg.solve(end_condition[:, 2:], end_condition[:, :2] @ START)
    return np.hsplit(flows @ np.append(START, costate), 2)


@pytest.mark.parametrize("hard_target", [False, True])
@pytest.mark.slow
def test_one_newton_step_solves_a_linear_problem(hard_target):
    # This needs an exact Jacobian, including its blocks that join the task's two segments.
    extremal = shoot(TASK, hard_target=hard_target, start=[START], max_iterations=1)
    x, costate = exact_extremal(hard_target)
    assert extremal.converged
    np.testing.assert_allclose(extremal.positions[:, 0], x, atol=TOLERANCE)
    np.testing.assert_allclose(extremal.costates[:, 0], costate, atol=TOLERANCE)
    controls = -np.sqrt(MOBILITY) * costate / TASK.control_weight
    np.testing.assert_allclose(extremal.controls[:, 0], controls, atol=TOLERANCE)
    # d(λ·x)/dt is −2 times the cost rate, and λ·x = 2·Ψ at the end, so the cost is λ·x/2 at t = 0.
    assert extremal.cost == pytest.approx(costate[0] @ START / 2, rel=TOLERANCE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stop": apic_gym.HalfSpace([1.0, 0.0], 2.0)}, "fixed duration"),
        ({"start": np.zeros((101, 2))}, "up to 200, and this task has 202"),
    ],
)
def test_a_task_that_shooting_cannot_solve_is_refused(changes, message):
    with pytest.raises(Unsuited, match=message):
        shoot(TASK.replace(**changes))
