"""The optimal cost and control, as averages over uncontrolled paths.

Paths start at step k from one configuration x, of shape (N, d), and run for the remaining m = n − k
steps. Their standard normal noise ξ has shape (m, N, d) for one path, and (P, m, N, d) for P paths.
A kick is the displacement that control and noise give in one step, u·dt + √(2·D·dt)·ξ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from apic_gym import Task
from apic_gym._interface import Batch, dynamics, fields


def path_cost(task: Task, k: int, x: Array, kicks: Float[Array, "m N d"]) -> Array:
    """Return C = Σ q·dt + Ψ, the running plus terminal cost of one path from x at step k.

    x holds the positions (N, d) of N particles in d dimensions. The path follows the Langevin
    equation, Eq. (1) of the paper. `kicks` holds the displacement that control and noise give in
    each of the m remaining steps. A path that enters the task's stopping region stays there, at no
    further running cost. C leaves out the cost of the control.
    """

    def step(x: Batch, inputs: tuple[Array, Array]) -> tuple[Batch, Array]:
        j, kick = inputs
        t, is_taken = dynamics.time_of(task, j), dynamics.is_running(task, j, x)
        next_x = jnp.where(is_taken, dynamics.advance(task, t, x, kick[..., None]), x)
        return next_x, is_taken * fields.values(task.running_cost, x, t)

    end, running_costs = jax.lax.scan(step, x[..., None], (jnp.arange(k, task.n_steps), kicks))
    return running_costs.sum() * task.dt + task.terminal_cost(end[..., 0])


def free_costs(task: Task, k: int, x: Array, noise: Float[Array, "P m N d"]) -> Float[Array, " P"]:
    """Return the cost C of each of P uncontrolled paths, which only the noise displaces."""
    return jax.vmap(lambda xi: path_cost(task, k, x, dynamics.noise_scale(task) * xi))(noise)


def value(task: Task, costs: Float[Array, " P"]) -> Array:
    """Eq. (7), from Feynman and Kac's Eq. (6): F = −(1/β)·log E[exp(−β·C)]."""
    return -jax.nn.logsumexp(-task.beta * costs, b=1 / len(costs)) / task.beta


def weights(task: Task, costs: Float[Array, " P"]) -> Float[Array, " P"]:
    """Return each path's normalised weight in Eq. (10): w = exp(−β·C) / Σ exp(−β·C)."""
    return jax.nn.softmax(-task.beta * costs)


def adjoint(task: Task, k: int, x: Array, noise: Float[Array, "m N d"]) -> Float[Array, "N d"]:
    """Return the costate λ = ∂C/∂kick[k] of one uncontrolled path, as in Eq. (10).

    λ is the sensitivity of the path's running plus terminal cost C to an extra displacement (a
    kick) in its first step. The path starts from x at step k, and `noise` is standard normal. In
    continuous time, dλ/dt = ∇²V·λ/η − ∇q, backwards from λ(T) = ∇Ψ. Here V is the potential, η the
    friction, q the running cost and Ψ the terminal cost.
    """
    return jax.grad(path_cost, 3)(task, k, x, dynamics.noise_scale(task) * noise)[0]


def apic(task: Task, k: int, x: Array, noise: Float[Array, "P m N d"]) -> Float[Array, "N d"]:
    """Return the paper's estimate of the optimal control, Eq. (11): u* = −Σ w·λ / γ.

    The sum is over P uncontrolled paths from x at step k, each driven by one row of the standard
    normal `noise`. A path of cost C has the normalised weight w ∝ exp(−β·C). Its costate λ is the
    gradient of C with respect to a displacement in the first step. γ is the control weight.
    """
    costates = jax.vmap(lambda xi: adjoint(task, k, x, xi))(noise)
    w = weights(task, free_costs(task, k, x, noise))
    return -jnp.tensordot(w, costates, 1) / task.control_weight
