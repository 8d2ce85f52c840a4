"""`Episodes`, a batch of episodes that step in one compiled call. Every env class wraps one."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from apic_gym._core import checks
from apic_gym._core.checks import divergence_error
from apic_gym._core.driven import select_driven
from apic_gym._core.errors import EpisodeError
from apic_gym._core.mobility import mobility_of
from apic_gym._core.start_checks import check_mobility, check_positions
from apic_gym._core.task import Task, space_of
from apic_gym._episodes import compiled, observations
from apic_gym._episodes.packing import PackedTask

# A single episode draws its noise for a block of steps at once, to spread the overhead of the call.
# A large task takes fewer steps in a block, since drawing 2¹⁶ numbers already dwarfs that overhead.
_MAX_BLOCK_STEPS = 128
_MAX_BLOCK_ELEMENTS = 2**16

# Lower bounds on the memory of an episode.
_ENV_BYTES = 800  # Its random generator and its totals.
_COORDINATE_BYTES = 16  # A coordinate before and after a step, in the action and the observation.

# Maps each task in use to the indices of the episodes that run it.
_Groups = dict[PackedTask, np.ndarray]


class Episodes:
    """A batch of `count` episodes, each with its own random generator and its own task.

    A call that raises an error leaves every episode unchanged.

    Attributes:
        size: the number of coordinates, N·d.
        action_size: the length of an action.
        k: the number of steps that each episode has taken, or −1 before its first reset.
        totals: the work, control cost, running cost and terminal cost so far, (4, count).
        generators: for each episode, the NumPy generator that its JAX keys are drawn from. It is
            None before the first reset.
        limit: the number of steps after which an episode is truncated.
        trails: each episode's positions so far, if they are kept for rendering.
    """

    def __init__(self, task: Task, count: int, limit: int = sys.maxsize) -> None:
        self.shape = task.shape
        self.count = checks.count("the number of envs", count)
        self.size = task.shape[0] * task.shape[1]
        self.limit = limit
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
        self._next_tasks = np.full(count, PackedTask(task))
        self._current_tasks = self._next_tasks.copy()
        self._groups = _group_by_task(self._current_tasks)
        self._n_steps = np.full(count, task.n_steps, np.int32)
        self._block_steps = int(np.clip(_MAX_BLOCK_ELEMENTS // self.size, 1, _MAX_BLOCK_STEPS))
        self._inputs: np.ndarray | None = None  # The inputs of `step_one` for the current block.

    @property
    def terminated(self) -> np.ndarray:
        """Whether each episode has reached its horizon or its stopping region."""
        return (self.k == self._n_steps) | self._stopped

    @property
    def ended(self) -> np.ndarray:
        """Whether each episode has terminated or reached the step limit."""
        return self.terminated | (self.k == self.limit)

    def assign(self, task: Task, indices: Sequence[int]) -> None:
        """Give some episodes another task of the same shape, from their next reset on."""
        self._next_tasks[list(indices)] = PackedTask(task)

    def next_task(self, index: int) -> Task:
        """Return the task that episode `index` will use from its next reset on."""
        return self._next_tasks[index].task

    def current_task(self, index: int) -> Task:
        """Return the task that episode `index` is running now."""
        return self._current_tasks[index].task

    def keep_trails(self, wanted: bool) -> None:
        """Turn on or off the recording of positions and actions that rendering needs."""
        self.trails = [[self._positions(i)] for i in range(self.count)] if wanted else None

    def last_control(self, index: int) -> np.ndarray:
        """Return the latest control (N, d) of episode `index`. Trails must be turned on."""
        task = self.current_task(index)
        return task.actuator._control(task, self._actions[index, :, None])[..., 0]

    def observe(self) -> np.ndarray:
        """Return the observations, (count, N·d + 1), as a new array."""
        return observations.of_coordinates(self._x.T, self.k / self._n_steps)

    def noise(self, k: int) -> np.ndarray:
        """Return each episode's standard normal noise in step k, (count, action_size).

        The noise depends on the episode's key, and not on which task the episode runs.
        """
        steps = np.full(self.count, k, np.int32)
        noise = compiled.draw_noise(*self._current_tasks[0].arguments, self._keys, steps)
        return select_driven(self.current_task(0), np.asarray(noise)).T

    def reset(
        self,
        mask: np.ndarray | None = None,
        seeds: Sequence[int | None] | None = None,
        positions: np.ndarray | None = None,
    ) -> None:
        """Restart the episodes in `mask`, or all of them, with the tasks assigned to them.

        `seeds` has an entry for every episode, where None keeps the episode's generator.
        `positions`, of shape (N, d) or (count, N, d), replaces the task's start.
        """
        mask = np.ones(self.count, bool) if mask is None else mask
        chosen = mask.nonzero()[0].tolist()
        generators = list(self.generators)
        for i in chosen:
            seed = None if seeds is None else seeds[i]
            if seed is not None or generators[i] is None:
                generators[i] = seeding.np_random(None if seed is None else int(seed))[0]
        bits = np.array([generators[i].bit_generator.random_raw() for i in chosen], ">u8")
        keys = self._keys.copy()
        keys[mask] = bits.view(">u4").reshape(-1, 2)  # Two 32-bit words, the high one first.
        current_tasks = np.where(mask, self._next_tasks, self._current_tasks)
        groups = self._groups
        if current_tasks.tolist() != self._current_tasks.tolist():
            groups = _group_by_task(current_tasks)
        if positions is None:
            (drawn,) = _map_over_tasks(groups, _draw_starts, keys.T)
            positions = checks.start(drawn.transpose(2, 0, 1), (self.count, *self.shape))
        else:
            positions = _checked_starts(groups, mask, positions)

        # The start positions are valid, so the state can now be changed.
        if groups is not self._groups:
            self._n_steps = np.array([packed.task.n_steps for packed in current_tasks], np.int32)
        self.generators = generators
        self._keys = keys
        self._current_tasks = current_tasks
        self._groups = groups
        self._inputs = None
        self._x = self._x.copy()
        np.copyto(self._x, positions.reshape(-1, self.size).T, where=mask)
        self.k[mask] = 0
        self.totals[:, mask] = 0
        self._stopped[mask] = False
        if self.trails is not None:
            self._actions[mask] = 0
            for i in chosen:
                self.trails[i] = [self._positions(i)]

    def step(self, actions: Any) -> np.ndarray:
        """Step the episodes that have not ended, and return the rewards (0 for those that have)."""
        self.check_begun("step")
        ended = self.ended
        actions = _checked_actions(actions, (self.count, self.action_size))
        batches = self._x.reshape(*self.shape, -1), actions.T.copy()
        after, costs, stopped = _map_over_tasks(self._groups, _step, *batches, self._keys.T, self.k)
        x = after.reshape(self.size, -1)
        is_valid = (np.abs(x).max(0) < checks.POSITION_LIMIT) & np.isfinite(costs).all(0) | ended
        if not is_valid.all():
            i = int(np.argmin(is_valid))
            raise self._divergence_error(i, f"at step {self.k[i] + 1} of episode {i}")
        if ended.any():
            x = np.where(ended, self._x, x)
            costs = np.where(ended, 0, costs)

        self._x = x
        self.k = self.k + ~ended
        self._stopped |= stopped & ~ended
        self.totals += costs
        if self.trails is not None:
            self._extend_trails(self.trails, np.flatnonzero(~ended).tolist(), actions)
        return -costs[1:].sum(0, dtype=np.float64)

    def step_one(self, action: Any) -> tuple[np.ndarray, float, bool, list[float]]:
        """Step a batch of one episode. This is a faster `step` for the single env.

        Call overhead dominates such a step, so this makes as few NumPy and JAX calls as it can.
        Returns the observation, the reward, whether the episode has terminated, and its four
        totals.
        """
        k = self.k.item()
        size = self.size
        current = self._current_tasks[0]
        n = current.task.n_steps
        action_shape = (self.action_size,)
        if not 0 <= k < n or self._stopped.item():
            self.check_begun("step")
            raise EpisodeError(f"the episode has ended after {k} steps: call reset()")
        # A float32 action of the right shape is checked for NaN inside the compiled step instead.
        is_float32 = type(action) is np.ndarray and action.dtype == np.float32
        if not is_float32 or action.shape != action_shape:
            action = _checked_actions(action, action_shape)
        layout, numbers = current.arguments
        row = k % self._block_steps
        if row == 0 or self._inputs is None:
            block = range(k - row, k - row + self._block_steps)
            self._inputs = compiled.step_inputs(
                layout, numbers, self._keys[0], block, n, self.action_size
            )

        packed = self._inputs[row]
        packed[:size] = self._x.ravel()
        packed[size : size + self.action_size] = action
        out = np.asarray(compiled.step_one(layout, numbers, packed))
        work, control, running, terminal, is_valid, stopped = out[size:].tolist()
        if not is_valid:
            _checked_actions(action, action_shape)  # Raises if the action was the cause.
            raise self._divergence_error(0, f"at step {k + 1}")
        if stopped:
            self._stopped[0] = True

        stored = self.totals.ravel()
        before = stored.tolist()
        totals = [before[0] + work, before[1] + control, before[2] + running, terminal]
        self._x = out[:size, None]
        self.k[0] = k + 1
        stored[0], stored[1], stored[2], stored[3] = totals  # Faster than assigning a slice.
        if self.trails is not None:
            self._extend_trails(self.trails, [0], np.clip(action, -1, 1)[None])
        obs = observations.of_coordinates(out[:size], (k + 1) / n)
        return obs, -(control + running + terminal), k + 1 == n or stopped > 0, totals

    def check_begun(self, call: str) -> None:
        """Raise unless every episode has been reset. `call` names the method for the message."""
        if self.k.min() < 0:
            raise EpisodeError(f"{call}() came before reset(): call reset() first")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_inputs": None}

    def _divergence_error(self, i: int, where: str) -> Exception:
        """Build the error for episode i, whose step diverged.

        If the cause is a mobility that is not positive, raise that more specific error instead.
        """
        if callable(mobility := mobility_of(self.current_task(i))):
            check_mobility(mobility, self._positions(i), where)
        return divergence_error(self.current_task(i).dt, where)

    def _extend_trails(self, trails: list[list[Any]], moved: list[int], actions: Any) -> None:
        self._actions = actions
        for i in moved:
            trails[i].append(self._positions(i))

    def _positions(self, i: int) -> np.ndarray:
        return self._x[:, i].reshape(self.shape).copy()


def _checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Check actions and return them as float32. Clipping to [−1, 1] first avoids an overflow."""
    return np.clip(checks.finite_array("action", actions, shape), -1, 1).astype(
        np.float32, copy=False
    )


def _checked_starts(groups: _Groups, mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Check the start positions of the episodes in `mask`, and map them into their tasks' spaces.

    `positions` has shape (N, d) or (count, N, d), and the result has shape (count, N, d).
    """
    x = np.array(np.broadcast_to(positions, (len(mask), *positions.shape[-2:])), np.float32)
    for packed, members in groups.items():
        task = packed.task
        chosen = members[mask[members]]
        if len(chosen):
            check_positions(x[chosen], task.space, task.stop, mobility_of(task))
            batch = np.moveaxis(x[chosen], 0, -1)
            x[chosen] = np.moveaxis(space_of(task).placed(batch), -1, 0)
    return x


def _group_by_task(tasks: np.ndarray) -> _Groups:
    members: dict[PackedTask, list[int]] = {}
    for i, task in enumerate(tasks):
        members.setdefault(task, []).append(i)
    return {task: np.array(indices) for task, indices in members.items()}


def _map_over_tasks(
    groups: _Groups, function: Callable[..., list[np.ndarray]], *arrays: np.ndarray
) -> list[np.ndarray]:
    """Call `function(task, *arrays)` on the episodes of each task, and merge the results in order.

    The last axis of every input and output array runs over the episodes.
    """
    if len(groups) == 1:
        return function(*groups, *arrays)
    results = []
    for task, members in groups.items():
        # Pad the group to a power of two, so that few sizes are compiled as groups grow and shrink.
        padded = np.resize(members, 2 ** (len(members) - 1).bit_length())
        outputs = function(task, *(array[..., padded] for array in arrays))
        results.append([output[..., : len(members)] for output in outputs])
    order = np.concatenate(list(groups.values())).argsort()
    return [np.concatenate(pieces, -1)[..., order] for pieces in zip(*results, strict=True)]


def _draw_starts(packed: PackedTask, keys: np.ndarray) -> list[np.ndarray]:
    """Draw start positions (N, d, B) from keys (2, B), in the form that `_map_over_tasks` needs."""
    return [np.asarray(compiled.draw_starts(*packed.arguments, keys.T)).transpose(1, 2, 0)]


def _step(
    packed: PackedTask, x: np.ndarray, actions: np.ndarray, keys: np.ndarray, k: np.ndarray
) -> list[np.ndarray]:
    """Step the episodes of one task. Return their positions, costs (4, B) and stop flags."""
    inputs = x, actions, keys.T, k, packed.task.n_steps
    after, costs, stopped = compiled.step_many(*packed.arguments, *inputs)
    stopped = np.zeros(len(k), bool) if stopped is None else np.asarray(stopped)
    return [np.asarray(after), np.array(costs), stopped]
