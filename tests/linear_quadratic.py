"""A small linear-quadratic task without noise, and its optimum by least squares in NumPy."""

from typing import NamedTuple

import numpy as np

import apic_gym

# No weight is 1 and the drift's Jacobian is not symmetric, so a lost factor or transpose shows.
TASK = apic_gym.Task(
    potential=apic_gym.HarmonicTrap([0.5, 0.2]),
    flow=apic_gym.ShearFlow(2.0),
    running_cost=apic_gym.HarmonicTrap([0.3, 0.6]),
    terminal_cost=apic_gym.Target([0.0, 0.0], 2.0),
    mobility=[0.5, 3.0],
    control_weight=0.7,
    start=[[0.5, 1.0]],
    diffusion=0.0,
    horizon=1.0,
    dt=0.1,
)
MOBILITY = np.array([0.5, 3.0])
DRIFT_JACOBIAN = np.array([[0, 2.0], [0, 0]]) - np.diag(MOBILITY * [0.5, 0.2])
RUNNING_HESSIAN = np.diag([0.3, 0.6])
TERMINAL_HESSIAN = 4 * np.eye(2)


class Solution(NamedTuple):
    path: np.ndarray
    controls: np.ndarray
    costates: np.ndarray
    cost: float


def solve(start, steps=TASK.n_steps, driven=(True, True), running_hessian=RUNNING_HESSIAN):
    """Return the optimum over the last `steps` steps, from one linear solve for all controls."""
    dt, step = TASK.dt, np.eye(2) + TASK.dt * DRIFT_JACOBIAN
    control_matrix = dt * np.diag(np.sqrt(MOBILITY) * driven)
    # x[k] = maps[k] @ z, and the cost is z @ form @ z / 2, where z = (1, u[0], u[1], …).
    maps = [np.outer(start, np.eye(2 * steps + 1)[0])]
    for k in range(steps):
        maps.append(step @ maps[-1] + control_matrix @ np.eye(2, 2 * steps + 1, 2 * k + 1))
    form = sum(dt * each.T @ running_hessian @ each for each in maps[:-1])
    form += maps[-1].T @ TERMINAL_HESSIAN @ maps[-1]
    form[1:, 1:] += TASK.control_weight * dt * np.eye(2 * steps)
    z = np.append(1, -np.linalg.solve(form[1:, 1:], form[1:, 0]))

    path = np.array(maps) @ z
    costates = [TERMINAL_HESSIAN @ path[-1]]
    for x in path[-2:0:-1]:
        costates.insert(0, dt * running_hessian @ x + step.T @ costates[0])
    return Solution(path, z[1:].reshape(steps, 2), np.array(costates), z @ form @ z / 2)
