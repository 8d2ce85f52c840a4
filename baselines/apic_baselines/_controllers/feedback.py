"""The expert's feedback law alone: what `apic` would do if it sampled nothing."""

import jax
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller, in_chunks
from apic_baselines._guides.base import Guide, batch_limit, steer
from apic_gym import Task
from apic_gym._compile import flatten, kernel
from apic_gym._types import Batch


class Feedback(Controller):
    """Follows a guide."""

    _is_expert = True

    def __init__(self, task: Task, guide: Guide) -> None:
        super().__init__(task)
        self._guide = flatten(guide)

    def _controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def controls(episodes: np.ndarray) -> Array:
            batch = self._model.batch(x[episodes])
            return _controls(self._model.device_task, self._guide, k[episodes], batch)

        return in_chunks(controls, k, batch_limit(self.task)).T


@kernel()
def _controls(task: Task, guide: Guide, k: Array, x: Batch) -> Array:
    """(N·d, B), where each episode has a step of its own."""

    def control(k: Array, x: Array) -> Array:
        return steer(task, guide, k, x[..., None]).ravel()

    return jax.vmap(control, (0, -1), -1)(k, x)
