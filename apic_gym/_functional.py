"""Episodes as pure functions, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from apic_gym import _dynamics
from apic_gym._dynamics import Costs
from apic_gym._task import Task
from apic_gym._types import Positions


class State(NamedTuple):
    """Where an episode stands.

    Attributes:
        positions: x, of shape (N, d).
        step: k, the number of steps taken.
        key: the episode's key, from which its start and all its noise derive.
        totals: `work`, `control_cost`, `running_cost`, `terminal_cost` and `cost` so far.
    """

    positions: Positions
    step: Array
    key: PRNGKeyArray
    totals: Costs


def reset(task: Task, key: PRNGKeyArray, positions: ArrayLike | None = None) -> tuple[State, Array]:
    """Start an episode, at `positions` if given. Returns the state and the observation."""
    x = jnp.asarray(_dynamics.draw_start(task, key) if positions is None else positions, float)
    if x.shape != task.shape:
        raise ValueError(f"positions must have shape {task.shape}, but have shape {x.shape}")
    x = x.astype(x.dtype)  # A weak type would change in the first step, and compile it twice.
    state = State(x, jnp.zeros((), jnp.int32), key, Costs(*jnp.zeros(4, x.dtype)))
    return state, _dynamics.observe(x[..., None], 0.0)[0]


def step(task: Task, state: State, action: ArrayLike) -> tuple[State, Array, Array, Array]:
    """Take one step. Returns the state, the observation, the reward and whether it was the last.

    Compiled code cannot raise, so this checks shapes only. The envs check values too.
    """
    x, action = state.positions, jnp.asarray(action)
    if action.shape != (x.size,):
        raise ValueError(f"action must have shape {(x.size,)}, but has shape {action.shape}")
    noise = _dynamics.draw_noise(state.key, state.step, task.shape)
    k = state.step + 1
    after, costs = _dynamics.transition(
        task, x[..., None], action.reshape(*x.shape, 1), noise[..., None], k == task.n_steps
    )
    totals = (a + b[0].astype(x.dtype) for a, b in zip(state.totals, costs, strict=True))
    state = State(after[..., 0], k, state.key, Costs(*totals))
    return state, _dynamics.observe(after, k / task.n_steps)[0], -costs.cost[0], k >= task.n_steps
