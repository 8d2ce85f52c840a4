"""Pontryagin's equations for the optimal path without noise, in continuous time."""

from typing import NamedTuple

import jax
from jaxtyping import ArrayLike

from apic_gym import Task
from apic_gym._interface import Batch, dynamics, fields


class Rates(NamedTuple):
    """The time derivatives of the positions x and the costate λ, and the optimal control u."""

    x: Batch
    costate: Batch
    control: Batch


def pontryagin(task: Task, t: ArrayLike, x: Batch, costate: Batch) -> Rates:
    """Evaluate the right-hand side of Pontryagin's equations, Eq. (14), at time t.

    They describe the optimal path x without noise, and its costate λ. With mobility μ, control
    weight γ and running cost q, the equations are u = −√μ·λ/γ, dx/dt = drift + √μ·u, and
    dλ/dt = −∂(λ·dx/dt)/∂x − ∇q, at fixed u. `kick_to_displacement` is the multiplication by √μ,
    which also zeroes the coordinates that the control does not act on.
    """
    u = -dynamics.kick_to_displacement(task, x, costate) / task.control_weight
    velocity, pull_back = jax.vjp(
        lambda x: dynamics.drift(task, t, x) + dynamics.kick_to_displacement(task, x, u), x
    )
    return Rates(velocity, -pull_back(costate)[0] - fields.gradients(task.running_cost, x, t), u)
