"""A controller for tasks that draw a new random landscape in each episode."""

import collections
from collections.abc import Callable

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_gym import Task, fixed_landscape
from apic_gym._interface import TaskInfo

# Controllers that are cached beyond those in use. The guide of each may take some megabytes.
_SPARE_CONTROLLERS = 64


class PerLandscape(Controller):
    """A controller that delegates each episode to a controller built for that episode's landscape.

    A landscape is one random placement of the potential's wells and hills. Their centres are stored
    as the task's last particles, which are pinned (they never move), so those positions identify
    the landscape. `build` makes a controller from the task with one landscape fixed. The most
    recently used controllers are cached.
    """

    def __init__(self, task: Task, seed: int, build: Callable[[Task], Controller]) -> None:
        super().__init__(task, seed)
        self._build = build
        self._n_moving = task.shape[0] - TaskInfo(task).n_pinned  # The pinned particles come last.
        self._cache: collections.OrderedDict[bytes, Controller] = collections.OrderedDict()

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the controls for positions x (E, N, d) at steps k (E,), for E episodes.

        The last particles of x never move, and only mark the centres of the episode's wells.
        Episodes with the same wells share one controller, which is built on first use and sees only
        the moving particles. The other particles' controls are 0.
        """
        groups = collections.defaultdict(list)
        for episode, positions in enumerate(x):
            groups[positions[self._n_moving :].tobytes()].append(episode)
        u, sample_sizes = np.zeros_like(x), np.full(len(x), np.nan)
        for landscape, episodes in groups.items():
            if landscape not in self._cache:
                self._cache[landscape] = self._build(fixed_landscape(self.task, x[episodes[0]]))
            self._cache.move_to_end(landscape)
            controller = self._cache[landscape]
            u[episodes, : self._n_moving] = controller.controls(
                x[episodes, : self._n_moving], k[episodes]
            )
            sample_sizes[episodes] = controller.effective_sample_size  # NumPy stores None as NaN.
            self._is_expert = controller._is_expert
        self.effective_sample_size = None if np.isnan(sample_sizes).all() else sample_sizes
        while len(self._cache) > len(groups) + _SPARE_CONTROLLERS:
            self._cache.popitem(last=False)
        return u
