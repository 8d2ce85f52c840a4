"""The optimal cost and control, as averages over uncontrolled paths.

Each function takes one configuration x, of shape (N, d), at step k, and the noise ξ of the steps
that are left: (n − k, N, d) for one path, and (P, n − k, N, d) for P of them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from apic_gym import Task
from apic_gym._interface import Batch, advance, is_running, noise_scale, time_of, values


def path_cost(task: Task, k: int, x: Array, kicks: Float[Array, "m N d"]) -> Array:
    """C = Σ q·dt + Ψ, along the path that these kicks drive through Eq. (1)."""

    def step(x: Batch, inputs: tuple[Array, Array]) -> tuple[Batch, Array]:
        j, kick = inputs
        t, is_taken = time_of(task, j), is_running(task, j, x)
        after = jnp.where(is_taken, advance(task, t, x, kick[..., None]), x)
        return after, is_taken * values(task.running_cost, x, t)

    end, running = jax.lax.scan(step, x[..., None], (jnp.arange(k, task.n_steps), kicks))
    return running.sum() * task.dt + task.terminal_cost(end[..., 0])


def free_costs(task: Task, k: int, x: Array, noise: Float[Array, "P m N d"]) -> Float[Array, " P"]:
    """C for each uncontrolled path: its kicks are the noise alone."""
    return jax.vmap(lambda xi: path_cost(task, k, x, noise_scale(task) * xi))(noise)


def value(task: Task, costs: Float[Array, " P"]) -> Array:
    """Eq. (7), from Feynman and Kac's Eq. (6): F = −(1/β)·log E[exp(−β·C)]."""
    return -jax.nn.logsumexp(-task.beta * costs, b=1 / len(costs)) / task.beta


def weights(task: Task, costs: Float[Array, " P"]) -> Float[Array, " P"]:
    """The Boltzmann factor in Eq. (10): w = exp(−β·C) / Σ exp(−β·C)."""
    return jax.nn.softmax(-task.beta * costs)


def adjoint(task: Task, k: int, x: Array, noise: Float[Array, "m N d"]) -> Float[Array, "N d"]:
    """Eq. (10): λ = ∂C/∂kick[k], which obeys dλ/dt = ∇²V·λ/η − ∇q back from λ(T) = ∇Ψ."""
    return jax.grad(path_cost, 3)(task, k, x, noise_scale(task) * noise)[0]


def apic(task: Task, k: int, x: Array, noise: Float[Array, "P m N d"]) -> Float[Array, "N d"]:
    """Eq. (11), and the paper's algorithm: u* = −Σ w·λ / γ."""
    costates = jax.vmap(lambda xi: adjoint(task, k, x, xi))(noise)
    w = weights(task, free_costs(task, k, x, noise))
    return -jnp.tensordot(w, costates, 1) / task.control_weight
