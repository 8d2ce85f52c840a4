"""`guide`: the feedback law that `apic` samples under, applied directly and without sampling."""

import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller, in_chunks, require_matched
from apic_baselines._controllers.catalogue.pontryagin import Pontryagin
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.base import Guide, batch_limit, controls_at
from apic_gym import Task
from apic_gym._interface import flatten, kernel

_controls_at = kernel()(controls_at)


class Feedback(Controller):
    """A controller that applies a guide, which is a feedback law u(k, x), as its control."""

    _is_expert = True

    def __init__(self, task: Task, guide: Guide) -> None:
        super().__init__(task)
        self._guide = flatten(guide)

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def chunk_controls(episodes: np.ndarray) -> Array:
            batch = self._model.batch(x[episodes])
            return _controls_at(self._model.device_task, self._guide, k[episodes], batch)

        return np.moveaxis(in_chunks(chunk_controls, k, batch_limit(self.task)), -1, 0)


def build(task: Task, seed: int, effort: float = 1.0) -> Controller:
    """Build a controller that applies the guide, the feedback law that `optimal_cost` finds.

    `effort` is passed to that solver. Without noise, the best feedback law follows the optimal
    trajectory from each start, so the `pontryagin` controller is returned.
    """
    require_matched(task)
    if not task.diffusion:
        return Pontryagin(task, seed)
    return Feedback(task, solution(task, effort=effort).guide)
