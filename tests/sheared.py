"""A drift that is no gradient, so that its Jacobian is not symmetric, and the optimum under it."""

import numpy as np

import apic_gym

JACOBIAN = np.array([[-0.5, 2.0], [0.0, -0.2]])
TASK = apic_gym.Task(
    potential=apic_gym.HarmonicTrap([0.5, 0.2]),
    flow=apic_gym.ShearFlow(2.0),
    running_cost=apic_gym.HarmonicTrap([0.0, 0.6]),
    terminal_cost=apic_gym.Target([0.0, 0.0], 2.0),
    start=[[0.5, 1.0]],
    diffusion=0.2,
    horizon=1.0,
    dt=0.1,
)


def exact(task=TASK, push=lambda t: np.zeros(2)):
    """F and u*[0], from one Gaussian integral over all the kicks. No recursion is involved.

    The task may have any constant mobility and `driven`, and a flow that also has a uniform `push`.
    """
    n, dt, mobility = task.n_steps, task.dt, np.ravel(task.mobility) * np.ones(2)
    step = np.eye(2) + dt * (np.array([[0, 2.0], [0, 0]]) - np.diag(mobility * [0.5, 0.2]))
    steering = np.diag(mobility**0.5 * (1 if task.driven is None else np.ravel(task.driven)))
    # Each x[k] is linear in z = (1, kick[0], …, kick[n − 1]).
    rows, cost = np.outer(task.start, np.eye(2 * n + 1)[0]), np.zeros((2 * n + 1,) * 2)
    for k in range(n):
        cost += rows.T @ np.diag([0, 0.6 * dt]) @ rows
        rows = step @ rows + steering @ np.eye(2, 2 * n + 1, 2 * k + 1)
        rows[:, 0] += dt * push(k * dt)
    cost += 4 * rows.T @ rows
    stiffness = cost[1:, 1:] + np.eye(2 * n) / dt
    kicks = -np.linalg.solve(stiffness, cost[1:, 0])
    travel = (cost[0, 0] + cost[0, 1:] @ kicks) / 2
    return travel + task.diffusion * np.linalg.slogdet(dt * stiffness)[1], kicks[:2] / dt
