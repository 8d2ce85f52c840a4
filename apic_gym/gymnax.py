"""A gymnax environment, for RL libraries that train inside `jit`. It needs the `gymnax` extra."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from apic_gym._core import checks
from apic_gym._core.actuators import action_set_of
from apic_gym._core.dynamics import Costs, is_running
from apic_gym._core.task import Task, check_task_start
from apic_gym._core.types import Positions
from apic_gym._envs import contract
from apic_gym._episodes import meter, observations, pure, rules
from apic_gym._files.loading import TaskSource, load_task

if TYPE_CHECKING:
    from gymnax.environments import environment, spaces
else:
    environment = checks.import_optional("gymnax.environments.environment", "gymnax")
    spaces = checks.import_optional("gymnax.environments.spaces", "gymnax")

__all__ = ["make"]


def make(
    task: TaskSource, action_repeat: int = 1, **overrides: Any
) -> tuple["ActiveParticles", "Params"]:
    """Return a gymnax environment and its parameters, as `gymnax.make` does.

    The parameters are the task itself, so `params.replace(diffusion=0.1)` changes the problem
    without recompiling. `step` is gymnax's own: it resets an episode that ends, and returns five
    values in gymnax 0.0.9 and six from gymnax 1.0 on.

    Args:
        task: a task, a preset or a task file.
        action_repeat: the number of steps of the simulator for which each action is held.
        overrides: arguments of `Task`.
    """
    action_repeat = checks.count("action_repeat", action_repeat)
    task = load_task(task, **overrides)
    check_task_start(task)
    params = _as_params(task, action_repeat)
    return ActiveParticles(params, action_repeat), params


class Params(Task):
    """A `Task` with the one attribute that libraries expect of gymnax's parameters."""

    @property
    def max_steps_in_episode(self) -> int:
        """The number of calls of `step` that it takes to reach the horizon."""
        return math.ceil(self.n_steps / vars(self)["_action_repeat"])


def _flatten(params: Params) -> tuple[tuple[Any, ...], tuple[Any, int]]:
    """Split the parameters as a task is split, and add the repeat to the static structure."""
    children, structure = params.tree_flatten()
    return children, (structure, vars(params)["_action_repeat"])


def _unflatten(static: tuple[Any, int], children: Any) -> Params:
    structure, action_repeat = static
    return _as_params(Task.tree_unflatten(structure, children), action_repeat)


def _as_params(task: Task, action_repeat: int) -> Params:
    params = object.__new__(Params)  # The task has been checked already.
    vars(params).update(vars(task), _action_repeat=action_repeat)
    return params


jax.tree_util.register_pytree_node(Params, _flatten, _unflatten)


class EnvState(NamedTuple):
    """The state of one episode. It holds no key, because gymnax passes a key to every step.

    Attributes:
        positions: x, of shape (N, d).
        time: the number of calls of `step` so far, as in gymnax's own environments.
        step: k, the number of steps that the simulator has taken.
        totals: the work and the costs so far.
    """

    positions: Positions
    time: Array
    step: Array
    totals: Costs


class ActiveParticles(environment.Environment):
    """A task as a gymnax environment. The base class adds `reset` and the auto-resetting `step`."""

    def __init__(self, params: Params, action_repeat: int) -> None:
        self._default_params = params
        self._action_repeat = action_repeat

    @property
    def default_params(self) -> Params:
        """The task that was given to `make`."""
        return self._default_params

    @property
    def num_actions(self) -> int:
        """The length of an action, or the number of discrete actions."""
        return action_set_of(self._default_params).n_scores

    def reset_env(self, key: PRNGKeyArray, params: Task) -> tuple[Array, EnvState]:
        """Start an episode, and return its observation and its state."""
        start, obs = pure.reset(params, key)
        return obs, EnvState(start.positions, start.step, start.step, start.totals)

    def step_env(
        self, key: PRNGKeyArray, state: EnvState, action: ArrayLike, params: Task
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Hold the action for `action_repeat` steps, or until the episode ends. Do not reset.

        Returns the observation, the state, the reward, whether the episode has ended, and `info`.
        """
        meter.note_uncounted()
        task, x, k = params, state.positions, state.step
        # rejax squeezes an action of length 1 to a scalar.
        action = action_set_of(task).traced_row(jnp.atleast_1d(action))
        offsets = jnp.arange(min(self._action_repeat, task.n_steps), dtype=k.dtype)
        noise = jax.vmap(lambda i: rules.draw_noise(task, key, k + i))(offsets)
        batches = x[..., None], action[..., None].astype(x.dtype), noise[..., None]
        steps, is_taken = rules.repeat_action(task, k, *batches, task.n_steps)

        costs = Costs(*(each.sum().astype(x.dtype) for each in steps.costs))
        totals = jax.tree.map(jnp.add, state.totals, costs)
        k += is_taken.sum(dtype=k.dtype)
        state = EnvState(steps.after[-1, ..., 0], state.time + 1, k, totals)
        state = jax.lax.stop_gradient(state)  # As gymnax's own environments do.
        obs, has_ended = self.get_obs(state, task), self.is_terminated(state, task)
        info = contract.info(*state.totals)
        info |= {"discount": jnp.where(has_ended, 0.0, 1.0), "final_observation": obs}
        return obs, state, -costs.cost, has_ended, info

    def get_obs(self, state: EnvState, params: Task | None = None, key: Any = None) -> Array:
        """Return the observation of a state."""
        task = self._default_params if params is None else params
        whole = observations.of_batch(state.positions[..., None], state.step / task.n_steps)[0]
        return observations.visible(task, whole)

    def is_terminated(self, state: EnvState, params: Task) -> Array:
        """Return whether the episode has reached its horizon or its stopping region."""
        is_moving = jnp.squeeze(is_running(params, state.step, state.positions[..., None]))
        return (state.step >= params.n_steps) | ~is_moving

    is_terminal = is_terminated  # The name in gymnax 0.0.9.

    def is_truncated(self, state: EnvState, params: Task) -> Array:
        """Return false. The horizon is part of the problem, so no value lies beyond it."""
        return jnp.zeros((), bool)

    def action_space(self, params: Task | None = None) -> spaces.Box | spaces.Discrete:
        """Return the action space, which the task's actuator defines."""
        action_set = action_set_of(self._default_params if params is None else params)
        if action_set.n_choices:
            return spaces.Discrete(action_set.n_choices)
        return spaces.Box(-1.0, 1.0, action_set.shape, jnp.float32)

    def observation_space(self, params: Task | None = None) -> spaces.Box:
        """Return the observation space, which has the bounds of the Gymnasium env's."""
        box = contract.observation_space(self._default_params if params is None else params)
        return spaces.Box(np.array(box.low), np.array(box.high), box.shape, jnp.float32)
