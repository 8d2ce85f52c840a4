"""What all controllers share: Stable-Baselines3's `predict`, on top of a law for the control."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apic_baselines._optimum.model import Model
from apic_gym import load_task
from apic_gym._interface import gathered
from apic_gym._interface.support import TaskSource, checks, diverged


class Controller(abc.ABC):
    """A policy that computes its control from the task. To write one, define `controls`.

    It reads the step from the observation, so it needs no word of resets, and the episodes in a
    batch may be out of step. The class itself can enter a benchmark, as `module:Class`.

    Attributes:
        task: the task that it controls.
        seed: for whatever it draws at random.
        effective_sample_size: of the last decision (an array, after a batch), if it samples paths.
    """

    _is_expert = False  # Whether it should reach the optimum, unless `max_control` clips it.

    def __init__(self, task: TaskSource, seed: int = 0) -> None:
        self.task, self.seed = load_task(task), seed
        self.effective_sample_size: Any = None

    @abc.abstractmethod
    def controls(self, x: np.ndarray, k: np.ndarray) -> ArrayLike:
        """The controls u (E, N, d) for E episodes, at positions x (E, N, d) and steps k (E,).

        Those on coordinates that are not driven are ignored.
        """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """Return the action for one observation or for a batch, and None for the state."""
        shape, n = self.task.shape, self.task.n_steps
        size = shape[0] * shape[1]
        batched = np.shape(observation)[:1] if np.ndim(observation) == 2 else ()
        obs = checks.shaped("observation", observation, (*batched, size + 1)).reshape(-1, size + 1)
        x = obs[:, :-1].astype(np.float32).reshape(-1, *shape)
        k = _clip(np.rint(obs[:, -1].astype(float) * n), 0, n - 1).astype(np.int32)
        u = np.asarray(self.controls(x, k)) if len(x) else x
        if u.shape != x.shape:
            raise ValueError(f"controls must return shape {x.shape}, but returns shape {u.shape}")
        if not np.isfinite(u).all():
            raise diverged(self.task.dt, "on the paths that the controller planned")
        if not batched and self.effective_sample_size is not None:
            self.effective_sample_size = np.asarray(self.effective_sample_size).item(0)
        limit = self.task.max_control
        action = (_clip(u, -limit, limit) / limit).astype(np.float32)
        if self.task.driven is not None:
            action = gathered(self.task, np.moveaxis(action, 0, -1)).T if len(x) else action
        return action.reshape(*batched, self.task.action_size), None

    @functools.cached_property
    def _model(self) -> Model:
        return Model(self.task)


def _clip(array: np.ndarray, low: float, high: float) -> np.ndarray:
    """`np.clip`, which on a few numbers takes several times as long."""
    return np.minimum(np.maximum(array, low), high)


def in_chunks(function: Callable[[np.ndarray], Any], k: np.ndarray, most: int) -> np.ndarray:
    """Call `function` on arrays of episode indices, and join its results along their last axis.

    A chunk holds at most `most` episodes, at similar steps k. There are few sizes of chunk, so
    that little is compiled.
    """
    if len(k) == 1:
        return np.asarray(function(np.zeros(1, int)))
    width = math.ceil(len(k) / math.ceil(len(k) / max(most, 1)))
    # Four widths to an octave, so that at most a fifth of the work is padding.
    grain = 2 ** max(width.bit_length() - 3, 0)
    width = min(math.ceil(width / grain) * grain, max(most, 1))
    order = np.argsort(k, kind="stable")
    padded = order.take(np.arange(len(k) + -len(k) % width), mode="clip").reshape(-1, width)
    results = np.concatenate([np.asarray(function(chunk)) for chunk in padded], -1)
    return results[..., order.argsort()]
