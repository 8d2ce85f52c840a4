"""What the package is timed against: the same work, as people usually write it."""

from collections.abc import Callable
from typing import Any

import numpy as np

import apic_gym
from apic_gym._files.schema import to_data
from apic_gym._parts.springs import SOFTENING


def _numbers(task: apic_gym.Task) -> tuple[Any, Any, Any]:
    """The wells (or None), the springs and the target of a preset, as plain data."""
    data = to_data(task)
    parts = {part["type"]: part for part in data["potential"]}
    return parts.get("gaussian-mixture"), parts["springs"], data["terminal_cost"][0]


def _drift(task: apic_gym.Task, xp: Any) -> Callable[[Any], Any]:
    """−∇V in closed form for positions (B, N, d), in NumPy or in torch."""
    wells, springs, _ = _numbers(task)
    centres, variance = xp.asarray(np.asarray(wells["centres"], np.float32)), wells["variance"]
    strength = wells["amplitude"] / (2 * np.pi * variance) ** 0.5 / variance

    def drift(x: Any) -> Any:
        offset = x[:, :, None] - centres
        bells = xp.exp((offset**2).sum(-1) / (-2 * variance))
        apart = x[:, :, None] - x[:, None]
        tension = 1 - springs["rest_length"] / xp.sqrt((apart**2).sum(-1) + SOFTENING)
        pulls = 2 * springs["stiffness"] * (tension[..., None] * apart).sum(2)
        return strength * (bells[..., None] * offset).sum(2) - pulls

    return drift


def numpy_step(task: apic_gym.Task) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """The default task's step in batched single-precision NumPy, with its noise and reward."""
    drift, rng = _drift(task, np), np.random.default_rng(0)
    scale, weight = (2 * task.diffusion * task.dt) ** 0.5, _numbers(task)[2]["weight"]

    def step(obs: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = obs[:, :-1].reshape(-1, *task.shape)
        u = task.max_control * np.clip(action, -1, 1).reshape(x.shape)
        x = x + (drift(x) + u) * task.dt + scale * rng.standard_normal(x.shape, np.float32)
        clock = obs[:, -1] + 1 / task.n_steps
        cost = task.control_weight / 2 * task.dt * (u**2).sum((1, 2))
        cost += (clock > 1 - 0.5 / task.n_steps) * weight * (x**2).sum((1, 2))
        return np.column_stack([x.reshape(len(x), -1), clock]), -cost

    return step


def diffrax_apic(task: apic_gym.Task, n_paths: int) -> Callable[[np.ndarray], np.ndarray]:
    """The paper's decision: an SDE solve forward and an adjoint ODE solve back, under vmap."""
    import diffrax
    import jax
    import jax.numpy as jnp

    slope, end = jax.grad(task.potential), task.horizon
    options: dict[str, Any] = {"solver": diffrax.Euler(), "max_steps": task.n_steps + 1}

    def path(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        motion = diffrax.VirtualBrownianTree(0, end, task.dt / 4, (x.size,), key)
        kick = jnp.sqrt(2 * task.diffusion) * jnp.eye(x.size)
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -slope(y.reshape(x.shape)).ravel()),
            diffrax.ControlTerm(lambda t, y, _: kick, motion),
        )
        saved = diffrax.SaveAt(t1=True, dense=True)
        forward: Any = diffrax.diffeqsolve(
            terms, t0=0, t1=end, dt0=task.dt, y0=x.ravel(), saveat=saved, **options
        )
        cost, costate = jax.value_and_grad(task.terminal_cost)(forward.ys[0].reshape(x.shape))

        def adjoint(t: Any, costate: jax.Array, _: Any) -> jax.Array:
            return jax.jvp(slope, (forward.evaluate(t).reshape(x.shape),), (costate,))[1]

        backward: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(adjoint), t0=end, t1=0, dt0=-task.dt, y0=costate, **options
        )
        return cost, backward.ys[0]

    @jax.jit
    def control(x: jax.Array) -> jax.Array:
        keys = jax.random.split(jax.random.key(0), n_paths)
        costs, costates = jax.vmap(path, (None, 0))(x, keys)
        return -jnp.tensordot(jax.nn.softmax(-task.beta * costs), costates, 1) / task.control_weight

    return lambda obs: np.asarray(control(obs[:-1].reshape(task.shape)))


def torch_mppi(task: apic_gym.Task, n_paths: int) -> Callable[[np.ndarray], np.ndarray]:
    """`pytorch_mppi` on the default task, over its whole horizon."""
    import torch
    from pytorch_mppi import MPPI

    drift, size, weight = _drift(task, torch), int(np.prod(task.shape)), _numbers(task)[2]["weight"]
    planner = MPPI(
        lambda x, u: x + (drift(x.reshape(-1, *task.shape)).reshape(x.shape) + u) * task.dt,
        lambda x, u: task.control_weight / 2 * task.dt * (u**2).sum(-1),
        size,
        noise_sigma=2 * task.diffusion / task.dt * torch.eye(size),
        num_samples=n_paths,
        horizon=task.n_steps,
        terminal_state_cost=lambda x, u: weight * (x[..., -1, :] ** 2).sum(-1),
        lambda_=1 / task.beta,
    )
    return lambda obs: planner.command(torch.tensor(obs[:-1])).numpy()


def ipopt_cost(task: apic_gym.Task) -> float:
    """The least cost of `gather-spread`, by direct transcription, from a straight path."""
    import casadi

    _, springs, target = _numbers(task)
    start, goal, n = np.ravel(task.start), np.ravel(target["position"]), task.n_steps
    x = casadi.SX.sym("x", len(start))
    points = casadi.reshape(x, task.shape[1], task.shape[0])
    i, j = np.triu_indices(task.shape[0], 1)
    lengths = casadi.sqrt(casadi.sum1((points[:, i] - points[:, j]) ** 2) + SOFTENING)
    energy = springs["stiffness"] * casadi.sumsqr(lengths - springs["rest_length"])
    drift = casadi.Function("drift", [x], [-casadi.gradient(energy, x)]).map(n)

    problem = casadi.Opti()
    path, u = problem.variable(len(start), n + 1), problem.variable(len(start), n)
    work = task.control_weight / 2 * task.dt * casadi.sumsqr(u)
    problem.minimize(work + target["weight"] * casadi.sumsqr(path[:, -1] - goal))
    problem.subject_to(path[:, 0] == start)
    problem.subject_to(path[:, 1:] == path[:, :-1] + (drift(path[:, :-1]) + u) * task.dt)
    problem.set_initial(path, np.linspace(start, goal, n + 1).T)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-6})
    return float(problem.solve().value(problem.f))
