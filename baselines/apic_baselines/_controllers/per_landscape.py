"""A controller for tasks that draw a landscape for each episode: it keeps one for each."""

import collections
from collections.abc import Callable

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_gym import Task, fixed_landscape
from apic_gym._interface import count_pinned

_KEPT = 64  # Controllers, beyond those in use. The guide of each may take some megabytes.


class PerLandscape(Controller):
    """Reads the landscape from each observation, and asks the controller that `build` makes."""

    def __init__(self, task: Task, seed: int, build: Callable[[Task], Controller]) -> None:
        super().__init__(task, seed)
        self._build, self._free = build, task.shape[0] - count_pinned(task)
        self._built: collections.OrderedDict[bytes, Controller] = collections.OrderedDict()

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        groups = collections.defaultdict(list)
        for episode, positions in enumerate(x):
            groups[positions[self._free :].tobytes()].append(episode)
        u, sizes = np.zeros_like(x), np.full(len(x), np.nan)
        for landscape, episodes in groups.items():
            if landscape not in self._built:
                self._built[landscape] = self._build(fixed_landscape(self.task, x[episodes[0]]))
            self._built.move_to_end(landscape)
            own = self._built[landscape]
            u[episodes, : self._free] = own.controls(x[episodes, : self._free], k[episodes])
            sizes[episodes], self._is_expert = own.effective_sample_size, own._is_expert
        self.effective_sample_size = None if np.isnan(sizes).all() else sizes
        while len(self._built) > len(groups) + _KEPT:
            self._built.popitem(last=False)
        return u
