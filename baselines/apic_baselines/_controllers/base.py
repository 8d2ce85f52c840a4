"""The base class of controllers, which turns a control law into Stable-Baselines3's `predict`."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apic_baselines._optimum.model import Model
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task, load_task
from apic_gym._interface import TaskInfo, TaskSource, checks, observations


class Controller(abc.ABC):
    """A policy that computes its control from the task. To write one, define `controls`.

    A controller reads the current step from the observation, so it needs no reset, and the episodes
    in a batch may be at different steps. A subclass can be passed to a benchmark as `module:Class`.

    Attributes:
        task: the task that it controls.
        seed: the seed for any random numbers that it draws.
        effective_sample_size: for a controller that samples paths, the effective number of paths in
            its last decision (an array, after a batch). Otherwise None.
    """

    _is_expert = False  # Whether it should reach the optimum, unless `max_control` clips it.
    _may_backfire = False  # Whether `evaluate` should check that it beats applying no control.

    def __init__(self, task: TaskSource, seed: int = 0) -> None:
        self.task, self.seed = load_task(task), seed
        self.effective_sample_size: Any = None

    @abc.abstractmethod
    def controls(self, x: np.ndarray, k: np.ndarray) -> ArrayLike:
        """Return controls u (E, N, d) for E episodes, at positions x (E, N, d) and steps k (E,).

        Each episode has N particles in d dimensions. Entries for coordinates that the task's
        `driven` mask excludes are ignored. An actuator other than `Force` takes the action that
        comes nearest to these controls. Without feedback, x is always the centre of the start.
        """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """Return the action for one observation or for a batch, and None for the state.

        The signature is Stable-Baselines3's, and the last three arguments are ignored. For `Force`,
        the action is the result of `controls`, divided by the task's `max_control` and clipped to
        [−1, 1]. Raise DivergenceError if a control is not finite. After a single observation, any
        `effective_sample_size` is a number and not an array.
        """
        shape, n = observations.visible_shape(self.task), self.task.n_steps
        size = observations.size(shape)
        batch_shape = np.shape(observation)[:1] if np.ndim(observation) == 2 else ()
        obs = checks.finite_array("observation", observation, (*batch_shape, size))
        obs = obs.reshape(-1, size)
        x = observations.positions(obs, shape).astype(np.float32)
        if not self.task.feedback:
            x = np.repeat(np.float32(TaskInfo(self.task).start.centre[None]), len(obs), 0)
        k = _clip(observations.steps_taken(obs, n), 0, n - 1).astype(np.int32)
        rows = self._actions(x, k) if len(x) else np.zeros((0, self.task.action_size))
        if not batch_shape and self.effective_sample_size is not None:
            self.effective_sample_size = np.asarray(self.effective_sample_size).item(0)
        rows = rows.astype(np.float32, order="C").reshape(*batch_shape, rows.shape[-1])
        return TaskInfo(self.task).action_set.from_rows(rows), None

    def _actions(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the actions (E, m) for the arguments of `controls`."""
        u = np.asarray(self.controls(x, k))
        if u.shape != x.shape:
            raise ValueError(f"controls must return shape {x.shape}, but returns shape {u.shape}")
        if not np.isfinite(u).all():
            raise checks.divergence_error(self.task.dt, "on the paths that the controller planned")
        batches = x.transpose(1, 2, 0), u.transpose(1, 2, 0)
        return TaskInfo(self.task).nearest_actions(self.task.dt * k, *batches).T

    @functools.cached_property
    def _model(self) -> Model:
        return Model(self.task)


class ActionController(Controller):
    """A controller that decides on the env's actions directly, and so suits any actuator."""

    @abc.abstractmethod
    def _actions(self, x: np.ndarray, k: np.ndarray) -> np.ndarray: ...

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        batches = x.transpose(1, 2, 0), self._actions(x, k).T
        return np.moveaxis(TaskInfo(self.task).particle_controls(self.task.dt * k, *batches), -1, 0)


class FromPlan(ActionController):
    """A controller that takes the action `plan[k]` in step k, wherever the particles are."""

    def __init__(self, task: Task, plan: np.ndarray) -> None:
        super().__init__(task)
        self._plan = plan

    def _actions(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        return self._plan[k]


def require_matched(task: Task) -> None:
    """Decline a task on which the weights of the path integral would be wrong."""
    if not TaskInfo(task).is_matched:
        raise Unsuited(
            "path-integral control needs the actuator Force and no ambient noise, so that control "
            "and noise enter together: use optimal"
        )


def _clip(array: np.ndarray, low: float, high: float) -> np.ndarray:
    """Clip like `np.clip`, but several times faster on small arrays."""
    return np.minimum(np.maximum(array, low), high)


def in_chunks(function: Callable[[np.ndarray], Any], k: np.ndarray, max_size: int) -> np.ndarray:
    """Call `function` on chunks of episode indices, and return its results in episode order.

    `k` holds each episode's current step, and the last axis of a result runs over episodes. A chunk
    has at most `max_size` episodes, at similar steps. All chunks have the same size, taken from a
    small set to limit JAX recompilation. The last chunk is filled up by repeating an episode, and
    the results of those repeats are dropped.
    """
    if len(k) == 1:
        return np.asarray(function(np.zeros(1, int)))
    n_chunks = math.ceil(len(k) / max(max_size, 1))
    width = math.ceil(len(k) / n_chunks)
    # Round up to one of four sizes per power of two, so at most a fifth of the work is padding.
    multiple = 2 ** max(width.bit_length() - 3, 0)
    width = min(math.ceil(width / multiple) * multiple, max(max_size, 1))
    order = np.argsort(k, kind="stable")
    padded = order.take(np.arange(len(k) + -len(k) % width), mode="clip").reshape(-1, width)
    results = np.concatenate([np.asarray(function(chunk)) for chunk in padded], -1)
    return results[..., order.argsort()]
