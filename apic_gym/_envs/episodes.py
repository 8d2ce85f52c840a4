"""Many episodes that step in one compiled call. The vector envs are thin shells around this."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.utils import seeding

from apic_gym import _checks
from apic_gym._envs import contract, kernels
from apic_gym._envs.kernels import PackedTask
from apic_gym._errors import diverged
from apic_gym._task import Task

if TYPE_CHECKING:
    from apic_gym._rendering.viewer import Viewer

# Each task that is being played, and the indices of its episodes.
_Groups = dict[PackedTask, np.ndarray]


class Episodes:
    """`count` episodes, each with a generator and a task of its own, as `count` single envs have.

    Attributes:
        k: the steps that each episode has taken, or −1 before its first reset.
        totals: the work and the three parts of the cost so far, (4, count).
        keys: each episode's key, (count, 2).
        limit: the number of steps after which an episode is cut short.
    """

    def __init__(
        self, task: Task, count: int, render_mode: str | None = None, limit: int = sys.maxsize
    ) -> None:
        self.shape, self.count = task.shape, _checks.count("the number of envs", count)
        self.size, self.limit = task.shape[0] * task.shape[1], limit
        self._x = np.zeros((self.size, count), np.float32)
        self.k = np.full(count, -1, np.int32)
        self.totals = np.zeros((4, count))
        self.keys = np.zeros((count, 2), np.uint32)
        self._generators: list[Any] = [None] * count
        self._assigned = np.full(count, PackedTask(task))
        self._playing = self._assigned.copy()
        self._groups = _grouped(self._playing)
        self._n_steps = np.full(count, task.n_steps, np.int32)
        self._viewers: dict[tuple[Task, int], Viewer] = {}
        self._actions = np.zeros((count, self.size))
        self.draw_as(render_mode)

    @property
    def terminated(self) -> np.ndarray:
        """Which episodes have reached their horizon."""
        return self.k == self._n_steps

    @property
    def ended(self) -> np.ndarray:
        """Which episodes have reached their horizon, or the limit."""
        return self.terminated | (self.k == self.limit)

    def assign(self, task: Task, indices: Sequence[int]) -> None:
        """Give some episodes another task of the same shape, from their next reset on."""
        self._assigned[list(indices)] = PackedTask(task)

    def assigned(self, index: int) -> Task:
        """The task that an episode takes at its next reset."""
        return self._assigned[index].task

    def draw_as(self, render_mode: str | None) -> None:
        """Set the render mode. Only episodes that are drawn keep their trails, from here on."""
        self.render_mode = contract.checked_render_mode(render_mode)
        self._history = [[self._positions(i)] for i in range(self.count if render_mode else 0)]
        self.close()

    def observe(self) -> np.ndarray:
        """The observations, (count, N·d + 1), as a fresh array."""
        obs = np.empty((self.count, self.size + 1), np.float32)
        obs[:, :-1], obs[:, -1] = self._x.T, self.k / self._n_steps
        return obs

    def next_noise(self) -> np.ndarray:
        """The noise ξ that the next step will use, (count, N·d). It is the same in every task."""
        noise = kernels.noises(self._playing[0].arguments[0], self.keys, self.k)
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
        keys, playing = self.keys.copy(), self._playing.copy()
        keys[chosen] = [contract.draw_key(generators[i]) for i in chosen.tolist()]
        playing[chosen] = self._assigned[chosen]
        groups = self._groups if (playing == self._playing).all() else _grouped(playing)
        shape = (self.count, *self.shape)
        if positions is None:
            (drawn,) = _by_task(groups, _draw_starts, keys.T)
            positions = contract.checked_start(np.moveaxis(drawn, -1, 0), shape)

        self._generators, self.keys, self._playing, self._groups = generators, keys, playing, groups
        for packed, members in groups.items():
            self._n_steps[members] = packed.task.n_steps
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
        batches = (rows.reshape(*self.shape, -1) for rows in (self._x, actions.T.copy()))
        after, costs = _by_task(self._groups, _step, *batches, self.keys.T, self.k)
        x = after.reshape(size, -1)
        sound = (np.abs(x).max(0) < contract.POSITION_LIMIT) & np.isfinite(costs).all(0) | ended
        if not sound.all():
            i = int(np.argmin(sound))
            raise diverged(self._playing[i].task.dt, f"at step {self.k[i] + 1} of episode {i}")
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
        # A window for each episode. Arrays need just one viewer for each task.
        slots = [(p.task, i if mode == "human" else -1) for i, p in enumerate(self._playing)]
        for outdated in self._viewers.keys() - slots:
            self._viewers.pop(outdated).close()
        frames = []
        for i, slot in enumerate(slots):
            if slot not in self._viewers:
                self._viewers[slot] = Viewer(slot[0], mode, fps)
            control = slot[0].max_control * self._actions[i].reshape(self.shape)
            history = np.stack(self._history[i])
            frames.append(self._viewers[slot].show(history, control, work=self.totals[0, i]))
        return frames

    def close(self) -> None:
        """Close any windows."""
        while self._viewers:
            self._viewers.popitem()[1].close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewers": {}}

    def _positions(self, i: int) -> np.ndarray:
        return self._x[:, i].reshape(self.shape).copy()


def _grouped(tasks: np.ndarray) -> _Groups:
    members: dict[PackedTask, list[int]] = {}
    for i, task in enumerate(tasks):
        members.setdefault(task, []).append(i)
    return {task: np.array(indices) for task, indices in members.items()}


def _by_task(
    groups: _Groups, function: Callable[..., list[np.ndarray]], *arrays: np.ndarray
) -> list[np.ndarray]:
    """Call `function(task, *arrays)` on each group. Episodes run along the last axis throughout."""
    if len(groups) == 1:
        return function(*groups, *arrays)
    results = []
    for task, members in groups.items():
        # Only powers of two are compiled, as the groups grow and shrink.
        padded = np.resize(members, 2 ** (len(members) - 1).bit_length())
        outputs = function(task, *(array[..., padded] for array in arrays))
        results.append([output[..., : len(members)] for output in outputs])
    order = np.concatenate(list(groups.values())).argsort()
    return [np.concatenate(pieces, -1)[..., order] for pieces in zip(*results, strict=True)]


def _draw_starts(packed: PackedTask, keys: np.ndarray) -> list[np.ndarray]:
    return [np.moveaxis(np.asarray(kernels.starts(*packed.arguments, keys.T)), 0, -1)]


def _step(
    packed: PackedTask, x: np.ndarray, actions: np.ndarray, keys: np.ndarray, k: np.ndarray
) -> list[np.ndarray]:
    after, costs = kernels.step_many(*packed.arguments, x, actions, keys.T, k, packed.task.n_steps)
    return [np.asarray(after), np.array(costs)]
