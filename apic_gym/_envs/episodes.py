"""Many episodes that step in one compiled call. The vector envs are thin shells around this."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.utils import seeding

from apic_gym import _checks
from apic_gym._envs import contract, kernels
from apic_gym._errors import diverged
from apic_gym._task import Task

if TYPE_CHECKING:
    from apic_gym._rendering.viewer import Viewer


class Episodes:
    """`count` episodes, each with a generator of its own, exactly as `count` single envs have.

    Attributes:
        k: the steps that each episode has taken, or −1 before its first reset.
        totals: the work and the three parts of the cost so far, (4, count).
        keys: each episode's key, (count, 2).
    """

    def __init__(self, task: Task, count: int, render_mode: str | None = None) -> None:
        self.task, self.count = task, _checks.count("the number of envs", count)
        self.size = task.shape[0] * task.shape[1]
        self.render_mode = contract.checked_render_mode(render_mode)
        self._x = np.zeros((self.size, count), np.float32)
        self.k = np.full(count, -1, np.int32)
        self.totals = np.zeros((4, count))
        self.keys = np.zeros((count, 2), np.uint32)
        self._generators: list[Any] = [None] * count
        self._packed: tuple[kernels.Layout, Any] | None = None
        self._viewers: dict[int, Viewer] = {}
        self._history: list[list[np.ndarray]] = [[] for _ in range(count if render_mode else 0)]
        self._actions = np.zeros((count, self.size))

    @property
    def ended(self) -> np.ndarray:
        """Which episodes have taken their last step."""
        return self.k == self.task.n_steps

    def observe(self) -> np.ndarray:
        """The observations, (count, N·d + 1), as a fresh array."""
        obs = np.empty((self.count, self.size + 1), np.float32)
        obs[:, :-1], obs[:, -1] = self._x.T, self.k / self.task.n_steps
        return obs

    def next_noise(self) -> np.ndarray:
        """The noise ξ that the next step will use, (count, N·d)."""
        noise = kernels.noises(self._task_arguments()[0], self.keys, self.k)
        return np.asarray(noise).reshape(self.size, -1).T

    def reset(
        self,
        mask: np.ndarray | None = None,
        seeds: Sequence[int | None] | None = None,
        positions: np.ndarray | None = None,
    ) -> None:
        """Start the episodes in `mask` (all, by default) anew."""
        chosen = np.arange(self.count) if mask is None else np.flatnonzero(mask)
        generators = list(self._generators)
        for i in chosen.tolist():
            seed = None if seeds is None else seeds[i]
            if seed is not None or generators[i] is None:
                generators[i] = seeding.np_random(None if seed is None else int(seed))[0]
        keys = self.keys.copy()
        keys[chosen] = [contract.draw_key(generators[i]) for i in chosen.tolist()]
        shape = (self.count, *self.task.shape)
        if positions is None:
            positions = contract.checked_start(kernels.starts(*self._task_arguments(), keys), shape)

        self._generators, self.keys = generators, keys
        self._x = self._x.copy()
        self._x[:, chosen] = np.broadcast_to(positions, shape)[chosen].reshape(-1, self.size).T
        self.k[chosen] = self.totals[:, chosen] = self._actions[chosen] = 0
        if self.render_mode:
            for i in chosen.tolist():
                self._history[i] = [self._positions(i)]

    def step(self, actions: Any) -> np.ndarray:
        """Step the episodes that have not ended, and return the rewards (0 for those that have)."""
        if self.k.min() < 0:
            raise contract.EpisodeError("step() came before reset(): call reset() first")
        size, ended = self.size, self.ended
        actions = contract.checked_actions(actions, (self.count, size))
        batches = (rows.reshape(*self.task.shape, -1) for rows in (self._x, actions.T.copy()))
        after, parts = kernels.step_many(
            *self._task_arguments(), *batches, self.keys, self.k, self.task.n_steps
        )
        x, costs = np.asarray(after).reshape(size, -1), np.array(parts)
        sound = (np.abs(x).max(0) < contract.POSITION_LIMIT) & np.isfinite(costs).all(0) | ended
        if not sound.all():
            i = int(np.argmin(sound))
            raise diverged(self.task.dt, f"at step {self.k[i] + 1} of episode {i}")
        if ended.any():
            x, costs = np.where(ended, self._x, x), np.where(ended, 0, costs)

        self._x, self.k = x, self.k + ~ended
        self.totals += costs
        if self.render_mode:
            self._actions = actions
            for i in np.flatnonzero(~ended).tolist():
                self._history[i].append(self._positions(i))
        return -costs[1:].sum(0, dtype=np.float64)

    def render(self, fps: int, mode: str | None = None) -> list[Any]:
        """Draw every episode."""
        from apic_gym._rendering.viewer import Viewer

        mode = mode or self.render_mode
        if mode is None or self.render_mode is None:
            return [None] * self.count
        if self.k.min() < 0:
            raise contract.EpisodeError("render() came before reset(): call reset() first")
        frames = []
        for i in range(self.count):
            slot = i if mode == "human" else -1  # A window each; arrays need just one viewer.
            if slot not in self._viewers:
                self._viewers[slot] = Viewer(self.task, mode, fps)
            control = self.task.max_control * self._actions[i].reshape(self.task.shape)
            history = np.stack(self._history[i])
            frames.append(self._viewers[slot].show(history, control, work=self.totals[0, i]))
        return frames

    def close(self) -> None:
        """Close any windows."""
        while self._viewers:
            self._viewers.popitem()[1].close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewers": {}, "_packed": None}

    def _positions(self, i: int) -> np.ndarray:
        return self._x[:, i].reshape(self.task.shape).copy()

    def _task_arguments(self) -> tuple[kernels.Layout, Any]:
        if self._packed is None:  # Not in __init__: see ActiveParticlesEnv.
            self._packed = kernels.pack(self.task)
        return self._packed
