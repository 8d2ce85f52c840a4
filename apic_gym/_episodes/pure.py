"""Episodes as pure functions, for `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from apic_gym._core.actuators import action_set_of
from apic_gym._core.dynamics import Costs, is_running, with_end_costs
from apic_gym._core.simulation import Step, simulate
from apic_gym._core.task import Task, check_task_start
from apic_gym._core.types import Batch, Positions
from apic_gym._episodes import meter, observations, rules

# The policy's key in step k is the episode's key folded with this offset plus k. The offset exceeds
# any step number, so the policy never gets a key that the noise uses.
_POLICY_STREAM = 2**30


class State(NamedTuple):
    """The state of one episode.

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


class Trajectories(NamedTuple):
    """The record of B whole episodes. Under `jit`, fields that are not used are not computed.

    After an episode has stopped, its observation repeats, and its actions and rewards are 0.

    Attributes:
        observations: the n + 1 observations, from the start to the end.
        actions: the action of each step, clipped to [−1, 1]. Discrete ones are integers, (B, n).
        rewards: the reward of each step.
        totals: the work and the costs at the end of each episode, as in `State`.
    """

    observations: Float[Array, "B n+1 N*d+1"]
    actions: Float[Array, "B n m"]
    rewards: Float[Array, "B n"]
    totals: Costs

    @property
    def lengths(self) -> Array:
        """The number of steps that each episode took, (B,)."""
        return observations.steps_taken(
            jnp.asarray(self.observations[:, -1]), self.rewards.shape[1]
        )


def reset(task: Task, key: PRNGKeyArray, positions: ArrayLike | None = None) -> tuple[State, Array]:
    """Start an episode, at `positions` if given. Returns the state and the observation."""
    check_task_start(task)
    x = jnp.asarray(rules.draw_start(task, key) if positions is None else positions, float)
    if x.shape != task.shape:
        raise ValueError(f"positions must have shape {task.shape}, but have shape {x.shape}")
    x = x if positions is None else rules.place_in_space(task, x)
    # This cast drops JAX's weak typing. The first step would drop it too, and then compile again.
    x = x.astype(x.dtype)
    state = State(x, jnp.zeros((), jnp.int32), key, Costs(*jnp.zeros(4, x.dtype)))
    return state, observations.visible(task, observations.of_batch(x[..., None], 0.0)[0])


def step(task: Task, state: State, action: ArrayLike) -> tuple[State, Array, Array, Array]:
    """Take one step. Returns the state, the observation, the reward and whether the episode ended.

    Compiled code cannot raise errors, so this checks only the action's shape, whereas the envs
    check its values too. A discrete action out of range is clipped to the nearest choice. An
    episode that has reached its stopping region stays as it is, with a reward of 0.
    """
    meter.note_uncounted()
    x, k = state.positions, state.step
    action = _as_row(task, action, x.dtype)
    noise = rules.draw_noise(task, state.key, k)
    batches = x[..., None], action[..., None], noise[..., None]
    after, costs, stopped = rules.transition(task, k, *batches, k + 1 == task.n_steps)
    k += jnp.squeeze(is_running(task, k, x[..., None]))
    totals = (a + b[0].astype(x.dtype) for a, b in zip(state.totals, costs, strict=True))
    obs = observations.visible(task, observations.of_batch(after, k / task.n_steps)[0])
    state = State(after[..., 0], k, state.key, Costs(*totals))
    return state, obs, -costs.cost[0], (k >= task.n_steps) | jnp.squeeze(stopped)


def run_episodes(
    task: Task, policy: Callable[[Array, PRNGKeyArray], ArrayLike], keys: PRNGKeyArray
) -> Trajectories:
    """Play the episode of each key to its end, as `reset` and `step` would, but all at once.

    The results always cover all n = `task.n_steps` steps. An episode that enters the task's
    stopping region earlier is padded: its last observation repeats, and its further actions and
    rewards are 0. `Trajectories.lengths` gives the number of steps that each episode took.

    Args:
        policy: a JAX function from one observation and a fresh key to an action.
        keys: one for each episode, as from `jax.random.split`.
    """
    meter.note_uncounted()
    n = task.n_steps

    def law(k: Array, x: Batch, drift: Batch) -> Batch:
        def act(obs: Array, key: PRNGKeyArray) -> Array:
            return _as_row(task, policy(obs, jax.random.fold_in(key, _POLICY_STREAM + k)), x.dtype)

        obs = observations.visible(task, observations.of_batch(x, k / n))
        actions = jax.vmap(act, 0, -1)(obs, keys)
        return task.actuator._control(task, actions)

    def noise(k: Array) -> Batch:
        return jax.vmap(lambda key: rules.draw_noise(task, key, k), 0, -1)(keys)

    def record(step: Step) -> tuple[Array, Array, Costs, Array]:
        actions = task.actuator._actions(task, step.control)
        is_taken = jnp.broadcast_to(is_running(task, step.k, step.x), len(keys))
        return observations.of_batch(step.x, step.k / n), actions, step.costs, is_taken

    starts = jax.vmap(lambda key: reset(task, key)[0].positions, 0, -1)(keys)
    paths = simulate(task, law, starts, noise, record=record)
    observed, actions, costs, is_taken = paths.records
    # Each step recorded the observation before it, so the final observation is still missing.
    observed = jnp.vstack([observed, observations.of_batch(paths.end, 1.0)[None]])
    lengths = n if task.stop is None else is_taken.sum(0)
    if task.stop is not None:
        # `simulate` holds a stopped episode's positions still. Freeze its observed time k/n too.
        observed = observations.with_progress_at_most(observed, lengths / n)
    # Charge the terminal cost in each episode's own last step, which may come before step n.
    is_last = jnp.arange(n)[:, None] == lengths - 1
    costs = with_end_costs(task, costs, paths.end, is_last)
    return Trajectories(
        observations=observations.visible(task, observed).swapaxes(0, 1),
        actions=action_set_of(task).from_rows(jnp.moveaxis(actions, -1, 0)),
        rewards=-costs.cost.T,
        totals=Costs(*(each.sum(0) for each in costs)),
    )


def _as_row(task: Task, action: ArrayLike, dtype: DTypeLike) -> Array:
    return action_set_of(task).traced_row(jnp.asarray(action)).astype(dtype)
