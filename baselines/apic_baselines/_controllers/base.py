"""What all controllers share: Stable-Baselines3's `predict`, on top of a law for the control."""

import abc
import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apic_baselines._model import Model
from apic_gym import Task
from apic_gym._envs.contract import checked_array
from apic_gym._errors import diverged


class Controller(abc.ABC):
    """A policy that computes its control from the task.

    It reads the step from the observation, so it needs no word of resets, and the episodes in a
    batch may be out of step.

    Attributes:
        task: the task that it controls.
        effective_sample_size: of the last decision (an array, after a batch), if it samples paths.
    """

    _is_expert = False  # Whether it should reach the optimum, unless `max_control` clips it.

    def __init__(self, task: Task, seed: int = 0) -> None:
        self.task, self._seed, self._model = task, seed, Model(task)
        self.effective_sample_size: Any = None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """Return the action for one observation or for a batch, and None for the state."""
        size, n = self._model.size, self.task.n_steps
        batched = np.shape(observation)[:1] if np.ndim(observation) == 2 else ()
        obs = checked_array("observation", observation, (*batched, size + 1)).reshape(-1, size + 1)
        k = _clip(np.rint(obs[:, -1].astype(float) * n), 0, n - 1).astype(np.int32)
        u = self._controls(obs[:, :-1].astype(np.float32), k) if len(obs) else obs[:, :-1]
        if not np.isfinite(u).all():
            raise diverged(self.task.dt, "on the paths that the controller planned")
        if not batched and self.effective_sample_size is not None:
            self.effective_sample_size = np.asarray(self.effective_sample_size).item(0)
        limit = self.task.max_control
        action = (_clip(u, -limit, limit) / limit).astype(np.float32)
        return action.reshape(*batched, size), None

    @abc.abstractmethod
    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The controls (E, N·d) at flat positions x and steps k."""

    def _sampling_inputs(self, x: np.ndarray, k: np.ndarray, draw: int) -> tuple[np.ndarray, ...]:
        """x as a batch, k, and keys (E, 2): the same observation always gets the same samples."""
        digests = (
            hashlib.blake2b(row.tobytes() + b"%d %d %d" % (self._seed, step, draw), digest_size=8)
            for row, step in zip(x, k.tolist(), strict=True)
        )
        keys = np.frombuffer(b"".join(d.digest() for d in digests), np.uint32).reshape(-1, 2)
        return self._model.batch(x), k, keys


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
    grain = 2 ** max(width.bit_length() - 3, 0)
    width = min(math.ceil(width / grain) * grain, max(most, 1))
    order = np.argsort(k, kind="stable")
    padded = order.take(np.arange(len(k) + -len(k) % width), mode="clip").reshape(-1, width)
    results = np.concatenate([np.asarray(function(chunk)) for chunk in padded], -1)
    return results[..., order.argsort()]
