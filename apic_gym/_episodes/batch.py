"""`Episodes`, a batch of episodes that step in one compiled call. Every env class wraps one."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from apic_gym._core import checks
from apic_gym._core.actuators import action_set_of
from apic_gym._core.checks import divergence_error
from apic_gym._core.errors import EpisodeError
from apic_gym._core.mobility import mobility_of
from apic_gym._core.start_checks import check_mobility
from apic_gym._core.steering import particle_controls
from apic_gym._core.task import Task
from apic_gym._episodes import compiled, meter, observations
from apic_gym._episodes.groups import TaskGroups
from apic_gym._episodes.history import History
from apic_gym._episodes.packing import PackedTask

# Lower bounds on the memory of an episode.
_ENV_BYTES = 800  # Its random generator and its totals.
_COORDINATE_BYTES = 12  # A coordinate before a call, in the action and in the observation.
_STEP_BYTES = 4  # A coordinate after each step that a call takes.


class Episodes:
    """A batch of `count` episodes, each with its own random generator and its own task.

    A call of `step` holds the action for `repeat` steps of the simulator, or until
    the episode terminates. A call that raises an error leaves every episode unchanged.

    Attributes:
        size: the number of coordinates, N·d.
        action_set: the actions that all the episodes' tasks take.
        repeat: the action repeat.
        k: the number of simulator steps that each episode has taken, or −1 before its first reset.
        totals: the work, control cost, running cost and terminal cost so far, (4, count).
        generators: for each episode, the NumPy generator that its JAX keys are drawn from. It is
            None before the first reset.
        history: the record of every simulator step, or None unless `keep_history` turned it on.
    """

    def __init__(self, task: Task, count: int, limit: int = sys.maxsize, repeat: int = 1) -> None:
        """An episode is truncated after `limit` calls of `step`."""
        self.shape = task.shape
        self.count = checks.count("the number of envs", count)
        self.size = task.shape[0] * task.shape[1]
        self._n_visible = math.prod(observations.visible_shape(task))
        self.repeat = checks.count("action_repeat", repeat)
        # The last call that the limit allows is the one that takes an episode past this step.
        self._last_call_step = min((limit - 1) * self.repeat, np.iinfo(np.int32).max)
        self.action_set = action_set_of(task)
        # No call can take more steps than the longest episode has, however large the repeat is.
        self._call_steps = min(self.repeat, task.n_steps)
        env_bytes = _ENV_BYTES + (_COORDINATE_BYTES + _STEP_BYTES * self._call_steps) * self.size
        remedy = "lower num_envs" if self.repeat == 1 else "lower num_envs or action_repeat"
        checks.memory(self.count, "envs", env_bytes, remedy)
        self.k = np.full(count, -1, np.int32)
        self._stopped = np.zeros(count, bool)
        self.totals = np.zeros((4, count))
        self.generators: list[Any] = [None] * count
        self.history: History | None = None
        self._x = np.zeros((self.size, count), np.float32)
        self._keys = np.zeros((count, 2), np.uint32)
        self._next_tasks = np.full(count, PackedTask(task))
        self._current_tasks = self._next_tasks.copy()
        self._groups = TaskGroups(self._current_tasks)
        self._n_steps = np.full(count, task.n_steps, np.int32)

    @property
    def terminated(self) -> np.ndarray:
        """Whether each episode has reached its horizon or its stopping region."""
        return (self.k == self._n_steps) | self._stopped

    @property
    def truncated(self) -> np.ndarray:
        """Whether each episode has used all the calls of `step` that the limit allows."""
        return self.k > self._last_call_step

    @property
    def ended(self) -> np.ndarray:
        """Whether each episode has terminated or has been truncated."""
        return self.terminated | self.truncated

    @property
    def trails(self) -> list[list[np.ndarray]] | None:
        """The positions (N, d) of each episode at each step, or None if no history is kept."""
        if self.history is None:
            return None
        paths = map(self.history.coordinates, range(self.count))
        return [list(path.reshape(-1, *self.shape)) for path in paths]

    def assign(self, task: Task, indices: Sequence[int]) -> None:
        """Give some episodes another task of the same shape, from their next reset on."""
        self._next_tasks[list(indices)] = PackedTask(task)

    def next_task(self, index: int) -> Task:
        """Return the task that episode `index` will use from its next reset on."""
        return self._next_tasks[index].task

    def current_task(self, index: int) -> Task:
        """Return the task that episode `index` is running now."""
        return self._current_tasks[index].task

    def keep_history(self, wanted: bool) -> None:
        """Turn on or off the record of every step, which rendering and scoring need."""
        self.history = (self.history or History(self._x, self.action_set)) if wanted else None

    def last_control(self, index: int) -> np.ndarray:
        """Return the latest control (N, d) of episode `index`. The history must be on."""
        assert self.history is not None
        task, actions = self.current_task(index), self.history.actions(index, last=1).T
        if not actions.size:
            return np.zeros(self.shape, np.float32)
        x = self.history.coordinates(index)[-2].reshape(*self.shape, 1)
        return particle_controls(task, task.dt * (self.k[index] - 1), x, actions)[..., 0]

    def record(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the observations, actions and totals of episode `index`, for each simulator step.

        The observations hold the positions even without feedback. They and the totals have a row
        for the start too. The history must have been on since the episode's reset.
        """
        history = self.history
        assert history is not None and history.lengths[index] == self.k[index]
        progress = np.arange(self.k[index] + 1) / self._n_steps[index]
        observed = observations.of_coordinates(history.coordinates(index), progress)
        return observed, history.actions(index), history.totals(index)

    def observe(self) -> np.ndarray:
        """Return what the agents see, (count, observation size), as a new array."""
        return observations.of_coordinates(self._x[: self._n_visible].T, self.k / self._n_steps)

    def positions(self) -> np.ndarray:
        """Return the positions, (count, N, d), as a new array."""
        return self._x.T.reshape(self.count, *self.shape).copy()

    def noise(self, k: int) -> np.ndarray:
        """Return each episode's standard normal noise in step k, (count, N, d).

        The noise depends on the episode's key, and not on which task the episode runs.
        """
        steps = np.full(self.count, k, np.int32)
        noise = compiled.draw_noise(*self._current_tasks[0].arguments, self._keys, steps)
        return np.moveaxis(np.asarray(noise), -1, 0)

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
        # Each restarted episode draws 64 bits from its generator, which become its JAX key.
        bits = np.array([generators[i].bit_generator.random_raw() for i in chosen], ">u8")
        keys = self._keys.copy()
        keys[mask] = bits.view(">u4").reshape(-1, 2)  # Two 32-bit words, the high one first.
        current_tasks = np.where(mask, self._next_tasks, self._current_tasks)
        groups = self._groups
        if current_tasks.tolist() != self._current_tasks.tolist():
            groups = TaskGroups(current_tasks)
        if positions is None:
            positions = checks.start(groups.draw_starts(keys), (self.count, *self.shape))
        else:
            positions = groups.checked_starts(mask, positions)

        # The start positions are valid, so the state can now be changed.
        if groups is not self._groups:
            self._n_steps = np.array([packed.task.n_steps for packed in current_tasks], np.int32)
            self._call_steps = min(self.repeat, int(self._n_steps.max()))
        self.generators = generators
        self._keys = keys
        self._current_tasks = current_tasks
        self._groups = groups
        self._x = self._x.copy()
        np.copyto(self._x, positions.reshape(-1, self.size).T, where=mask)
        self.k[mask] = 0
        self.totals[:, mask] = 0
        self._stopped[mask] = False
        if self.history is not None:
            self.history.restart(mask, self._x)

    def step(self, actions: Any) -> np.ndarray:
        """Step the episodes that have not ended, and return the rewards (0 for those that have).

        A reward is the sum over the steps for which the action was held.
        """
        self.check_begun("step")
        ended = self.ended
        actions = self.action_set.checked_rows(actions, (self.count,))
        batches = self._x.reshape(*self.shape, -1), actions.T.copy()
        path, costs, stopped = self._groups.step(*batches, self._keys, self.k, self._call_steps)
        if ended.any():
            path = np.where(ended, self._x, path)
            costs = np.where(ended, 0, costs)
        self._check_steps(path, costs)
        running = ~ended
        # `is_taken` (steps, episodes) marks the steps that came before each episode's end.
        if len(path) == 1:  # A single step is faster without the sums over steps.
            is_taken, n_taken, summed_costs = running[None], running, costs[0]
        else:
            is_taken = running & (np.arange(len(path))[:, None] < self._n_steps - self.k)
            is_taken[1:] &= ~stopped[:-1]
            n_taken, summed_costs = is_taken.sum(0, np.int32), costs.sum(0, np.float64)

        self._x = path[-1]
        self.k = self.k + n_taken
        meter.add(int(n_taken.sum()))
        self._stopped |= stopped[-1] & running
        self.totals += summed_costs
        if self.history is not None:
            self.history.extend(path, costs, actions, is_taken)
        return -summed_costs[1:].sum(0, dtype=np.float64)  # Row 0 is the work, not a cost.

    def check_begun(self, call: str) -> None:
        """Raise unless every episode has been reset. `call` names the method for the message."""
        if self.k.min() < 0:
            raise EpisodeError(f"{call}() came before reset(): call reset() first")

    def _check_steps(self, path: np.ndarray, costs: np.ndarray) -> None:
        """Raise for the first step with a position beyond the limit or a cost that is not finite.

        For R steps of B episodes, `path` holds the positions (R, N·d, B) and `costs` is (R, 4,
        B).
        """
        is_inside, is_finite = np.abs(path) < checks.POSITION_LIMIT, np.isfinite(costs)
        if not (is_inside.all() and is_finite.all()):
            j, i = np.argwhere(~(is_inside.all(1) & is_finite.all(1)))[0].tolist()
            x = path[j - 1, :, i] if j else self._x[:, i]
            raise self._divergence_error(i, x, f"at step {self.k[i] + j + 1} of episode {i}")

    def _divergence_error(self, i: int, x: np.ndarray, where: str) -> Exception:
        """Build the error for episode i, whose step from the flattened positions x diverged.

        If the cause is a mobility that is not positive, raise that more specific error instead.
        """
        mobility = mobility_of(self.current_task(i))
        if callable(mobility):
            check_mobility(mobility, x.reshape(self.shape), where)
        return divergence_error(self.current_task(i).dt, where)
