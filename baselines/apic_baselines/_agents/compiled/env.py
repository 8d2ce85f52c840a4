"""The env of the compiled learners, which gives them observations and costs and nothing else.

It rescales the actions and the costs, so that one setting suits tasks in any units. The scales come
from the costs of a few episodes with random actions, which count towards the training budget.

To a learner, actions are always continuous. On a task with discrete actions it gives a score for
each choice, and the largest is taken. Gaussian noise on the scores then explores the choices.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from apic_gym import Task
from apic_gym._interface import (
    TaskInfo,
    checks,
    episode_key,
    kernel,
    observations,
    on_device,
    play_in_lockstep,
)

# The sizes of the random actions in the calibration, as fractions of the action space. The largest
# is only half of it, since actions at the limit make many simulations diverge.
_TRIAL_SIZES = 0.0, *(0.5 / 4**i for i in reversed(range(7)))
_TRIALS_PER_SIZE = 4
# The unit of action is at most this fraction of the action space, so that a policy can exceed it.
_LARGEST_UNIT = 0.25
_DIVERGENCE_COST = 10.0  # In units of cost. It only has to exceed that of any sensible episode.


class Experience(NamedTuple):
    """B episodes of D decisions, with actions and costs in the env's own units.

    Attributes:
        observations: before each decision, and after the last one, (D + 1, B, size).
        actions: as the policy chose them, before the env clipped them, (D, B, m).
        costs: minus each decision's reward, (D, B).
        is_valid: whether the episode was still running at each decision, (D, B).
        steps: how many steps of the simulator all the episodes took.
    """

    observations: Array
    actions: Array
    costs: Array
    is_valid: Array
    steps: Array


class ScaledEnv(eqx.Module):
    """A task's env with action repeat, whose typical actions and costs are of order 1.

    Attributes:
        action_unit: the action in the task's own env that an action of 1 stands for.
        cost_unit: the cost in the task's own env that a cost of 1 stands for.
        frequencies: 2π/period for each entry of an observation, and 0 where it is not periodic.
            It is None if no entry is periodic.
        repeat: the number of steps for which each action is held.
    """

    _task: Task
    action_unit: Any
    cost_unit: Any
    frequencies: Any
    repeat: int = eqx.field(static=True)

    @property
    def decisions(self) -> int:
        """The most decisions in an episode."""
        return math.ceil(self._task.n_steps / self.repeat)

    @property
    def decision_times(self) -> np.ndarray:
        """The elapsed fraction of the horizon at each decision."""
        return np.arange(self.decisions) * self.repeat / self._task.n_steps

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return observations.size(observations.visible_shape(self._task))

    @property
    def action_size(self) -> int:
        """The length of a learner's action."""
        return TaskInfo(self._task).action_set.n_scores

    @property
    def is_discrete(self) -> bool:
        """Whether a learner's action holds the scores of discrete choices."""
        return bool(TaskInfo(self._task).action_set.n_choices)

    def _task_actions(self, actions: Array) -> Array:
        return TaskInfo(self._task).action_set.from_scores(self.action_unit * actions)

    def collect(
        self, policy: Callable[[Array], Array], noise: Array, key: PRNGKeyArray
    ) -> Experience:
        """Play B episodes in which the actions are the policy's plus `noise` (D, B, m)."""

        def act(i: Array, obs: Array) -> tuple[Array, Array]:
            actions = policy(obs) + noise[i]
            return self._task_actions(actions), actions

        seen = play_in_lockstep(self._task, act, key, noise.shape[1], self.repeat)
        costs = jnp.where(jnp.isnan(seen.costs), _DIVERGENCE_COST, seen.costs / self.cost_unit)
        return Experience(seen.observations, seen.records, costs, seen.steps > 0, seen.steps.sum())


def calibrated_env(task: Task, decisions: int, seed: int) -> tuple[ScaledEnv, Experience]:
    """Return the task's env with about `decisions` per episode, and the episodes that scaled it.

    The unit of cost is the typical cost without control. The unit of action is the size at which
    random actions add that much again, since a useful control costs less than that.
    """
    sizes = np.repeat(_TRIAL_SIZES, _TRIALS_PER_SIZE)
    periods = np.tile(TaskInfo(task).periods, observations.visible_shape(task)[0])
    frequencies = np.append(np.divide(math.tau, periods, 0 * periods, where=periods > 0), 0)
    repeat = math.ceil(task.n_steps / decisions)
    raw = ScaledEnv(task, 1.0, 1.0, frequencies if periods.any() else None, repeat)
    trials, costs = jax.device_get(
        _random_episodes(on_device(raw), np.float32(sizes), np.uint32(seed))
    )
    costs = np.where(np.isfinite(costs), costs, np.inf).astype(float).reshape(len(_TRIAL_SIZES), -1)
    idle = np.median(costs[0])
    if not np.isfinite(idle):
        raise checks.divergence_error(task.dt, "without any control")
    # A task may cost nothing without control, and reward a good policy with a negative cost.
    cost_unit = max(abs(idle), idle - costs.min())
    added = np.median(costs[1:], 1) - idle
    # If no trial found any gain and doing nothing is free, the costs give no scale. That is assumed
    # when the unit would be far below what even the smallest trial actions add.
    largest = _TRIAL_SIZES[-1]
    if np.isfinite(added[-1]) and cost_unit < 1e-3 * added[-1] * (_TRIAL_SIZES[1] / largest) ** 2:
        cost_unit, action_unit = added[-1] * (_LARGEST_UNIT / largest) ** 2, _LARGEST_UNIT
    else:
        action_unit = _size_that_adds(cost_unit, added)
    if raw.is_discrete:  # The size of the scores makes no difference.
        action_unit = _LARGEST_UNIT
    # Episodes that stop early get as many decisions as the others.
    length = trials.is_valid.sum(0).mean() * repeat
    repeat = min(math.ceil(length / decisions), repeat)
    return ScaledEnv(task, action_unit, cost_unit or 1.0, raw.frequencies, repeat), trials


def _size_that_adds(cost: float, added: np.ndarray) -> float:
    """Return the size of random actions that adds `cost`, from what each trial size `added`.

    The added cost is taken to grow with the square of the size. The estimate comes from the
    smallest size that adds more, and whose larger sizes all do too. A small size can seem to add
    more by chance, if the costs differ much between episodes.
    """
    estimate = _LARGEST_UNIT
    for size, more in zip(_TRIAL_SIZES[:0:-1], added[::-1], strict=True):
        if more <= cost:
            break
        estimate = max(size * math.sqrt(cost / more), size / 16) if np.isfinite(more) else size / 4
    return min(estimate, _LARGEST_UNIT)


@kernel()
def _random_episodes(env: ScaledEnv, sizes: Array, seed: Array) -> tuple[Experience, Array]:
    """Play an episode with random actions of each size. Return them, and their unscaled costs."""
    action_key, env_key = jax.random.split(episode_key(jnp.array([seed, 0], jnp.uint32)))
    shape = env.decisions, len(sizes), env.action_size
    actions = sizes[:, None] * jax.random.normal(action_key, shape, jnp.float32)
    rows = env._task_actions(actions)
    seen = play_in_lockstep(
        env._task, lambda i, obs: (rows[i], None), env_key, len(sizes), env.repeat
    )
    trials = Experience(seen.observations, actions, seen.costs, seen.steps > 0, seen.steps.sum())
    return trials, seen.costs.sum(0)
