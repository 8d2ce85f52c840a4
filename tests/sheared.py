"""A drift that is no gradient, so that its Jacobian is not symmetric, and the optimum under it."""

import jax.numpy as jnp
import numpy as np

import apic_gym

FLOW = ((-0.5, 2.0), (0.0, -0.2))


class Shear(apic_gym.Part):
    """Stands in for a flow: the world takes its drift from `_gradients` alone."""

    def __call__(self, x):
        return 0 * x.sum()

    def _gradients(self, x):
        return -jnp.einsum("ab,nbp->nap", jnp.array(FLOW), x)


JACOBIAN = np.array(FLOW)
TASK = apic_gym.Task(
    potential=Shear(),
    running_cost=apic_gym.HarmonicTrap([0.0, 0.6]),
    terminal_cost=apic_gym.Target([0.0, 0.0], 2.0),
    start=[[0.5, 1.0]],
    diffusion=0.2,
    horizon=1.0,
    dt=0.1,
)


def exact(task=TASK):
    """F and u*[0], from one Gaussian integral over all the kicks. No recursion is involved."""
    n, dt, step = task.n_steps, task.dt, np.eye(2) + task.dt * JACOBIAN
    # Each x[k] is linear in z = (x[0], kick[0], …, kick[n − 1]).
    rows, cost = np.eye(2, 2 * n + 2), np.zeros((2 * n + 2,) * 2)
    for k in range(n):
        cost += rows.T @ np.diag([0, 0.6 * dt]) @ rows
        rows = step @ rows + np.eye(2, 2 * n + 2, 2 * k + 2)
    cost += 4 * rows.T @ rows
    x, stiffness = task.start.ravel(), cost[2:, 2:] + np.eye(2 * n) / dt
    kicks = -np.linalg.solve(stiffness, cost[2:, :2] @ x)
    travel = (x @ cost[:2, :2] @ x + x @ cost[:2, 2:] @ kicks) / 2
    return travel + task.diffusion * np.linalg.slogdet(dt * stiffness)[1], kicks[:2] / dt
