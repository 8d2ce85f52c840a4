"""The state of many episodes, which step in one compiled call. Every env is a shell around this."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from apic_gym._core import checks
from apic_gym._core.errors import EpisodeError, diverged
from apic_gym._core.start_checks import check_mobility, check_positions
from apic_gym._core.task import Task, mobility_of, space_of
from apic_gym._episodes import compiled, rules
from apic_gym._episodes.packing import PackedTask

_NOISE_BLOCK = 128  # A single episode draws noise for this many steps, to share the call's cost.
_BLOCK_NUMBERS = 2**16  # Or for fewer, where this many numbers already dwarf that cost.
# The least memory of an episode: its generator and its totals, and for each coordinate the state
# before and after a step, the action and the observation.
_ENV_BYTES, _COORDINATE_BYTES = 800, 16

# Each task that is being played, and the indices of its episodes.
_Groups = dict[PackedTask, np.ndarray]


class Episodes:
    """`count` episodes, each with a generator and a task of its own. An error changes none of them.

    Attributes:
        size, action_size: N·d, and how many of those coordinates are driven.
        k: the steps that each episode has taken, or −1 before its first reset.
        totals: the work and the three parts of the cost so far, (4, count).
        generators: each episode's source of keys, once it has been reset.
        limit: the number of steps after which an episode is cut short.
        trails: each episode's positions so far, if they are kept.
    """

    def __init__(self, task: Task, count: int, limit: int = sys.maxsize) -> None:
        self.shape, self.count = task.shape, checks.count("the number of envs", count)
        self.size, self.limit = task.shape[0] * task.shape[1], limit
        self.action_size = task.action_size
        env_bytes = _ENV_BYTES + _COORDINATE_BYTES * self.size
        checks.memory(self.count, "envs", env_bytes, "lower num_envs")
        self.k = np.full(count, -1, np.int32)
        self._stopped = np.zeros(count, bool)
        self.totals = np.zeros((4, count))
        self.generators: list[Any] = [None] * count
        self.trails: list[list[np.ndarray]] | None = None
        self._x = np.zeros((self.size, count), np.float32)
        self._keys = np.zeros((count, 2), np.uint32)
        self._actions = np.zeros((count, self.action_size))  # Kept only with the trails.
        self._assigned = np.full(count, PackedTask(task))
        self._playing = self._assigned.copy()
        self._groups = _grouped(self._playing)
        self._n_steps = np.full(count, task.n_steps, np.int32)
        self._block = int(np.clip(_BLOCK_NUMBERS // self.size, 1, _NOISE_BLOCK))
        self._inputs: np.ndarray | None = None  # Of `step_one`, for a block of steps.

    @property
    def terminated(self) -> np.ndarray:
        """Which episodes have reached their horizon, or have stopped."""
        return (self.k == self._n_steps) | self._stopped

    @property
    def ended(self) -> np.ndarray:
        """Which episodes have terminated, or reached the limit."""
        return self.terminated | (self.k == self.limit)

    def assign(self, task: Task, indices: Sequence[int]) -> None:
        """Give some episodes another task of the same shape, from their next reset on."""
        self._assigned[list(indices)] = PackedTask(task)

    def assigned(self, index: int) -> Task:
        """The task that an episode takes at its next reset."""
        return self._assigned[index].task

    def playing(self, index: int) -> Task:
        """The task of an episode under way."""
        return self._playing[index].task

    def keep_trails(self, wanted: bool) -> None:
        """Begin or cease to keep what pictures need."""
        self.trails = [[self._positions(i)] for i in range(self.count)] if wanted else None

    def last_control(self, index: int) -> np.ndarray:
        """Of an episode whose trail is kept, (N, d)."""
        task = self.playing(index)
        return task.max_control * rules.spread(task, self._actions[index, :, None])[..., 0]

    def observe(self) -> np.ndarray:
        """The observations, (count, N·d + 1), as a new array."""
        obs = np.empty((self.count, self.size + 1), np.float32)
        obs[:, :-1], obs[:, -1] = self._x.T, self.k / self._n_steps
        return obs

    def noise(self, k: int) -> np.ndarray:
        """ξ[k] of each episode, (count, action_size). It is the same in every task."""
        steps = np.full(self.count, k, np.int32)
        noise = compiled.noises(*self._playing[0].arguments, self._keys, steps)
        return rules.gathered(self.playing(0), np.asarray(noise)).T

    def reset(
        self,
        mask: np.ndarray | None = None,
        seeds: Sequence[int | None] | None = None,
        positions: np.ndarray | None = None,
    ) -> None:
        """Start the episodes in `mask` (all, by default) anew."""
        mask = np.ones(self.count, bool) if mask is None else mask
        chosen, generators = mask.nonzero()[0].tolist(), list(self.generators)
        for i in chosen:
            seed = None if seeds is None else seeds[i]
            if seed is not None or generators[i] is None:
                generators[i] = seeding.np_random(None if seed is None else int(seed))[0]
        bits = np.array([generators[i].bit_generator.random_raw() for i in chosen], ">u8")
        keys, playing = self._keys.copy(), np.where(mask, self._assigned, self._playing)
        keys[mask] = bits.view(">u4").reshape(-1, 2)  # The high word first.
        groups = self._groups if playing.tolist() == self._playing.tolist() else _grouped(playing)
        if positions is None:
            (drawn,) = _by_task(groups, _draw_starts, keys.T)
            positions = checks.start(drawn.transpose(2, 0, 1), (self.count, *self.shape))
        else:
            positions = _checked_starts(groups, mask, positions)

        if groups is not self._groups:
            self._n_steps = np.array([packed.task.n_steps for packed in playing], np.int32)
        self.generators, self._keys, self._playing, self._groups = generators, keys, playing, groups
        self._x, self._inputs = self._x.copy(), None
        np.copyto(self._x, positions.reshape(-1, self.size).T, where=mask)
        self.k[mask] = self.totals[:, mask] = self._stopped[mask] = 0
        if self.trails is not None:
            self._actions[mask] = 0
            for i in chosen:
                self.trails[i] = [self._positions(i)]

    def step(self, actions: Any) -> np.ndarray:
        """Step the episodes that have not ended, and return the rewards (0 for those that have)."""
        self.check_begun("step")
        ended, actions = self.ended, _checked_actions(actions, (self.count, self.action_size))
        batches = self._x.reshape(*self.shape, -1), actions.T.copy()
        after, costs, stopped = _by_task(self._groups, _step, *batches, self._keys.T, self.k)
        x = after.reshape(self.size, -1)
        sound = (np.abs(x).max(0) < checks.POSITION_LIMIT) & np.isfinite(costs).all(0) | ended
        if not sound.all():
            i = int(np.argmin(sound))
            raise self._failure(i, f"at step {self.k[i] + 1} of episode {i}")
        if ended.any():
            x, costs = np.where(ended, self._x, x), np.where(ended, 0, costs)

        self._x, self.k = x, self.k + ~ended
        self._stopped |= stopped & ~ended
        self.totals += costs
        if self.trails is not None:
            self._extend_trails(self.trails, np.flatnonzero(~ended).tolist(), actions)
        return -costs[1:].sum(0, dtype=np.float64)

    def step_one(self, action: Any) -> tuple[np.ndarray, float, bool, list[float]]:
        """`step` for a batch of one, where the time goes to overhead and so every call counts.

        Returns the observation, the reward, whether the episode has ended, and its totals.
        """
        k, size, playing = self.k.item(), self.size, self._playing[0]
        n, row, wanted = playing.task.n_steps, k % self._block, (self.action_size,)
        if not 0 <= k < n or self._stopped.item():
            self.check_begun("step")
            raise EpisodeError(f"the episode has ended after {k} steps: call reset()")
        if type(action) is not np.ndarray or action.shape != wanted or action.dtype != np.float32:
            action = _checked_actions(action, wanted)
        layout, numbers = playing.arguments
        if row == 0 or self._inputs is None:
            block = range(k - row, k - row + self._block)
            self._inputs = compiled.step_inputs(layout, numbers, self._keys[0], block, n)

        packed = self._inputs[row]
        spread = (
            action if wanted == (size,) else rules.spread(playing.task, action[:, None]).ravel()
        )
        packed[:size], packed[size : 2 * size] = self._x.ravel(), spread
        out = np.asarray(compiled.step_one(layout, numbers, packed))
        work, control, running, terminal, sound, stopped = out[size:].tolist()
        if not sound:
            _checked_actions(action, wanted)
            raise self._failure(0, f"at step {k + 1}")
        if stopped:
            self._stopped[0] = True

        kept = self.totals.ravel()
        before = kept.tolist()
        totals = [before[0] + work, before[1] + control, before[2] + running, terminal]
        self._x, self.k[0] = out[:size, None], k + 1
        kept[0], kept[1], kept[2], kept[3] = totals  # Quicker than to assign a slice.
        if self.trails is not None:
            self._extend_trails(self.trails, [0], np.clip(action, -1, 1)[None])
        obs = out[: size + 1].copy()
        obs[-1] = (k + 1) / n
        return obs, -(control + running + terminal), k + 1 == n or stopped > 0, totals

    def check_begun(self, call: str) -> None:
        """Refuse a call that comes before every episode has been reset."""
        if self.k.min() < 0:
            raise EpisodeError(f"{call}() came before reset(): call reset() first")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_inputs": None}

    def _failure(self, i: int, where: str) -> Exception:
        """The error for an episode whose step was not finite."""
        if callable(mobility := mobility_of(self.playing(i))):
            check_mobility(mobility, self._positions(i), where)
        return diverged(self.playing(i).dt, where)

    def _extend_trails(self, trails: list[list[Any]], moved: list[int], actions: Any) -> None:
        self._actions = actions
        for i in moved:
            trails[i].append(self._positions(i))

    def _positions(self, i: int) -> np.ndarray:
        return self._x[:, i].reshape(self.shape).copy()


def _checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """As float32. They are clipped first, so that no finite number overflows."""
    return np.clip(checks.shaped("action", actions, shape), -1, 1).astype(np.float32, copy=False)


def _checked_starts(groups: _Groups, mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """One start or one for each episode, checked against the tasks and put into their spaces."""
    x = np.array(np.broadcast_to(positions, (len(mask), *positions.shape[-2:])), np.float32)
    for packed, members in groups.items():
        task, chosen = packed.task, members[mask[members]]
        if len(chosen):
            check_positions(x[chosen], task.space, task.stop, mobility_of(task))
            x[chosen] = np.moveaxis(space_of(task).placed(np.moveaxis(x[chosen], 0, -1)), -1, 0)
    return x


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
    return [np.asarray(compiled.starts(*packed.arguments, keys.T)).transpose(1, 2, 0)]


def _step(
    packed: PackedTask, x: np.ndarray, actions: np.ndarray, keys: np.ndarray, k: np.ndarray
) -> list[np.ndarray]:
    inputs = x, actions, keys.T, k, packed.task.n_steps
    after, costs, stopped = compiled.step_many(*packed.arguments, *inputs)
    stopped = np.zeros(len(k), bool) if stopped is None else np.asarray(stopped)
    return [np.asarray(after), np.array(costs), stopped]
