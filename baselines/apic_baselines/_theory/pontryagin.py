"""The optimal path without noise, in continuous time."""

from typing import NamedTuple

import jax
from jaxtyping import ArrayLike

from apic_gym import Task
from apic_gym._interface import Batch, drift, gradients


class Rates(NamedTuple):
    """dx/dt and dλ/dt, and the control u that goes with them."""

    x: Batch
    costate: Batch
    control: Batch


def pontryagin(task: Task, t: ArrayLike, x: Batch, costate: Batch) -> Rates:
    """Eq. (14): u = −λ/γ, dx/dt = drift + u, and dλ/dt = −(∂drift/∂x)ᵀ·λ − ∇q."""
    velocity, pull_back = jax.vjp(lambda x: drift(task, t, x), x)
    u = -costate / task.control_weight
    return Rates(velocity + u, -pull_back(costate)[0] - gradients(task.running_cost, x), u)
