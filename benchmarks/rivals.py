"""The reference implementations that speed.py times the package against.

Each does the same work as a piece of the package, written in the way that people usually write it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import apic_gym
from apic_gym._files.schema import to_data
from apic_gym._parts.springs import SOFTENING


def _parameters(task: apic_gym.Task) -> tuple[Any, Any, Any]:
    """Return the parameters of a preset's wells (or None), springs and target, as plain data."""
    data = to_data(task)
    parts = {part["type"]: part for part in data["potential"]}
    return parts.get("gaussian-mixture"), parts["springs"], data["terminal_cost"][0]


def _drift(task: apic_gym.Task, xp: Any) -> Callable[[Any], Any]:
    """Return a function that computes −∇V for positions (B, N, d). `xp` is NumPy or torch."""
    wells, springs, _ = _parameters(task)
    centres = xp.asarray(np.asarray(wells["centres"], np.float32))
    variance = wells["variance"]
    strength = wells["amplitude"] / (2 * np.pi * variance) ** 0.5 / variance

    def drift(x: Any) -> Any:
        offset = x[:, :, None] - centres
        gaussians = xp.exp((offset**2).sum(-1) / (-2 * variance))
        separation = x[:, :, None] - x[:, None]
        tension = 1 - springs["rest_length"] / xp.sqrt((separation**2).sum(-1) + SOFTENING)
        pulls = 2 * springs["stiffness"] * (tension[..., None] * separation).sum(2)
        return strength * (gaussians[..., None] * offset).sum(2) - pulls

    return drift


def numpy_step(task: apic_gym.Task) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """Return the default task's step, with its noise and reward, in batched float32 NumPy."""
    drift = _drift(task, np)
    rng = np.random.default_rng(0)
    scale = (2 * task.diffusion * task.dt) ** 0.5
    weight = _parameters(task)[2]["weight"]

    def step(obs: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = obs[:, :-1].reshape(-1, *task.shape)
        u = task.max_control * np.clip(action, -1, 1).reshape(x.shape)
        x = x + (drift(x) + u) * task.dt + scale * rng.standard_normal(x.shape, np.float32)
        clock = obs[:, -1] + 1 / task.n_steps
        cost = task.control_weight / 2 * task.dt * (u**2).sum((1, 2))
        cost += (clock > 1 - 0.5 / task.n_steps) * weight * (x**2).sum((1, 2))
        return np.column_stack([x.reshape(len(x), -1), clock]), -cost

    return step


def jax_episodes(
    task: apic_gym.Task, count: int, tuned: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from constant actions to the costs of `count` episodes, in plain JAX.

    It is a `vmap` of a `scan`. If `tuned`, it is compiled with the experimental XLA option that
    keeps short sums in fused loops.
    """
    import jax
    import jax.numpy as jnp

    gradient, scale = jax.grad(task.potential), (2 * task.diffusion * task.dt) ** 0.5

    def episode(action: jax.Array, key: jax.Array) -> jax.Array:
        u = task.max_control * jnp.clip(action, -1, 1).reshape(task.shape)

        def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
            x += (u - gradient(x)) * task.dt + scale * jax.random.normal(key, x.shape)
            return x, task.control_weight / 2 * task.dt * jnp.sum(u**2)

        keys = jax.random.split(key, task.n_steps + 1)
        end, costs = jax.lax.scan(step, task.start(keys[0]), keys[1:])
        return costs.sum() + task.terminal_cost(end)

    options = {"xla_cpu_experimental_ynn_fusion_type": ""} if tuned else {}
    episodes = jax.jit(jax.vmap(episode), compiler_options=options)
    keys = jax.random.split(jax.random.key(0), count)
    return lambda actions: np.asarray(episodes(actions, keys))


def jax_apic(task: apic_gym.Task, n_paths: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the paper's APIC controller in plain JAX: the gradient of a `scan`, under `vmap`."""
    import jax

    gradient, scale = jax.grad(task.potential), (2 * task.diffusion * task.dt) ** 0.5

    # Recomputing a step is faster here than storing everything that its gradient needs.
    @jax.checkpoint
    def step(x: jax.Array, noise: jax.Array) -> tuple[jax.Array, None]:
        return x - gradient(x) * task.dt + scale * noise, None

    def cost(x: jax.Array, key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (task.n_steps, *task.shape))
        return task.terminal_cost(jax.lax.scan(step, x, noise)[0])

    return _apic_controller(task, jax.value_and_grad(cost), n_paths)


def diffrax_apic(task: apic_gym.Task, n_paths: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the paper's APIC controller in Diffrax: a forward SDE and a backward adjoint ODE."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    gradient, end = jax.grad(task.potential), task.horizon
    # Nothing is differentiated through a solve, which allows the cheapest loop and Brownian path.
    options: dict[str, Any] = {
        "solver": diffrax.Euler(),
        "max_steps": task.n_steps + 1,
        "adjoint": diffrax.ForwardMode(),
        "throw": False,
    }

    def path(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        kick = lineax.DiagonalLinearOperator(jnp.full(x.size, (2 * task.diffusion) ** 0.5))
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -gradient(y.reshape(x.shape)).ravel()),
            diffrax.ControlTerm(lambda t, y, _: kick, diffrax.UnsafeBrownianPath((x.size,), key)),
        )
        saved = diffrax.SaveAt(steps=True)
        forward: Any = diffrax.diffeqsolve(
            terms, t0=0, t1=end, dt0=task.dt, y0=x.ravel(), saveat=saved, **options
        )
        positions = forward.ys[: task.n_steps].reshape(-1, *x.shape)
        cost, costate = jax.value_and_grad(task.terminal_cost)(positions[-1])

        def adjoint(t: Any, costate: jax.Array, _: Any) -> jax.Array:
            position = positions[jnp.rint(t / task.dt).astype(int) - 1]
            return jax.jvp(gradient, (position,), (costate,))[1]

        backward: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(adjoint), t0=end, t1=0, dt0=-task.dt, y0=costate, **options
        )
        return cost, backward.ys[0]

    return _apic_controller(task, path, n_paths)


def _apic_controller(
    task: apic_gym.Task, path: Callable[..., Any], n_paths: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Build an APIC controller from `path`, which returns one sampled path's cost and costate.

    The control is −1/γ times the mean of the costates, weighted by exp(−β·cost).
    """
    import jax
    import jax.numpy as jnp

    @jax.jit
    def control(x: jax.Array, key: jax.Array) -> jax.Array:
        costs, costates = jax.vmap(path, (None, 0))(x, jax.random.split(key, n_paths))
        return -jnp.tensordot(jax.nn.softmax(-task.beta * costs), costates, 1) / task.control_weight

    key = jax.random.key(0)
    return lambda obs: np.asarray(control(obs[:-1].reshape(task.shape), key))


def torch_mppi(task: apic_gym.Task, n_paths: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return a `pytorch_mppi` controller for the default task, planning over the whole horizon."""
    import torch
    from pytorch_mppi import MPPI

    drift = _drift(task, torch)
    size = int(np.prod(task.shape))
    weight = _parameters(task)[2]["weight"]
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
    # On tensors this small, `torch.compile` only slows the dynamics down.
    return torch.inference_mode()(lambda obs: planner.command(torch.tensor(obs[:-1])).numpy())


def ipopt_cost(task: apic_gym.Task) -> float:
    """Minimise the cost of `gather-spread` by direct transcription, from a straight path."""
    import casadi

    _, springs, target = _parameters(task)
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
    # A looser tolerance saves no more time, and a quasi-Newton Hessian takes far longer.
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-4})
    return float(problem.solve().value(problem.f))


def jax_md_steps(task: apic_gym.Task, count: int, skin: float, layout: str) -> Callable[[], Any]:
    """Return a function that takes `count` Brownian steps of soft discs in JAX-MD.

    `skin` is the margin of the neighbour list, and `layout` names its format.
    """
    import jax
    from jax_md import energy, partition, simulate, space

    data = to_data(task)
    (discs,) = data["potential"]
    side = data["space"]["bounds"][0][1]
    offset, shift = space.periodic(side)
    lists, potential = energy.soft_sphere_neighbor_list(
        offset,
        side,
        sigma=discs["diameter"],
        epsilon=discs["strength"],
        dr_threshold=skin,
        format=partition.NeighborListFormat[layout],
    )
    begin, advance = simulate.brownian(potential, shift, task.dt, task.diffusion, 1.0)
    x = jax.numpy.asarray(task.start, np.float32)
    np.testing.assert_allclose(potential(x, neighbor=lists.allocate(x)), task.potential(x), 1e-3)
    current = [begin(jax.random.PRNGKey(0), x), lists.allocate(x)]

    @jax.jit
    def steps(state: Any, neighbours: Any) -> Any:
        def step(_: Any, carry: Any) -> Any:
            neighbours = carry[1].update(carry[0].position)
            return advance(carry[0], neighbor=neighbours), neighbours

        return jax.lax.fori_loop(0, count, step, (state, neighbours))

    def work() -> None:
        current[:] = jax.block_until_ready(steps(*current))
        assert not current[1].did_buffer_overflow

    return work
