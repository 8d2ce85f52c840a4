"""`guide`: the expert's feedback law alone, as `apic` would act if it sampled nothing."""

import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller, in_chunks
from apic_baselines._controllers.catalogue.pontryagin import Pontryagin
from apic_baselines._optimum.api import solution
from apic_baselines._optimum.guides.base import Guide, batch_limit, controls_at
from apic_gym import Task
from apic_gym._interface.xla import flatten, kernel

_controls_at = kernel()(controls_at)


class Feedback(Controller):
    """Follows a guide."""

    _is_expert = True

    def __init__(self, task: Task, guide: Guide) -> None:
        super().__init__(task)
        self._guide = flatten(guide)

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        def some(episodes: np.ndarray) -> Array:
            batch = self._model.batch(x[episodes])
            return _controls_at(self._model.device_task, self._guide, k[episodes], batch)

        return np.moveaxis(in_chunks(some, k, batch_limit(self.task)), -1, 0)


def build(task: Task, seed: int, effort: float = 1.0) -> Controller:
    """Without noise, the best guide is the best route from each start."""
    return (
        Feedback(task, solution(task, effort=effort).guide)
        if task.diffusion
        else Pontryagin(task, seed)
    )
