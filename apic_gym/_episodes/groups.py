"""Starting and stepping a batch whose episodes may run different tasks, one task at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apic_gym._core.mobility import mobility_of
from apic_gym._core.start_checks import check_positions
from apic_gym._core.task import space_of
from apic_gym._episodes import compiled
from apic_gym._episodes.packing import PackedTask


class Steps(NamedTuple):
    """The results of R consecutive steps of B episodes. An episode that terminates stays in place.

    Attributes:
        path: the positions after each step, (R, N·d, B).
        costs: the four `Costs` of each step, (R, 4, B).
        stopped: whether the episode has stopped in or before each step, (R, B). Past the horizon,
            this is always true.
    """

    path: np.ndarray
    costs: np.ndarray
    stopped: np.ndarray


class TaskGroups:
    """The episodes of a batch, grouped by their task. Each group takes one compiled call."""

    def __init__(self, tasks: np.ndarray) -> None:
        """`tasks` holds the `PackedTask` of each episode."""
        members: dict[PackedTask, list[int]] = {}
        for i, task in enumerate(tasks):
            members.setdefault(task, []).append(i)
        self._members = {task: np.array(indices) for task, indices in members.items()}

    def draw_starts(self, keys: np.ndarray) -> np.ndarray:
        """Draw the start positions (B, N, d) of the episodes with these keys (B, 2)."""
        (drawn,) = self._map(_draw_starts, keys.T)
        return drawn.transpose(2, 0, 1)

    def checked_starts(self, mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Check the start positions that a user gave for the episodes in `mask`, and return them.

        They are wrapped into the task's periodic box or projected onto its surface, if it has
        either. `positions` is (N, d) for all B episodes, or (B, N, d). The result is always (B,
        N, d), and its rows outside `mask` are unchecked.
        """
        x = np.array(np.broadcast_to(positions, (len(mask), *positions.shape[-2:])), np.float32)
        for packed, members in self._members.items():
            task = packed.task
            chosen = members[mask[members]]
            if len(chosen):
                check_positions(x[chosen], task.space, task.stop, mobility_of(task))
                batch = np.moveaxis(x[chosen], 0, -1)
                x[chosen] = np.moveaxis(space_of(task).placed(batch), -1, 0)
        return x

    def step(
        self, x: np.ndarray, actions: np.ndarray, keys: np.ndarray, k: np.ndarray, repeat: int
    ) -> Steps:
        """Hold the actions (m, B) for `repeat` steps, from the positions x (N, d, B) at steps k."""
        step = _step_once if repeat == 1 else functools.partial(_step_repeatedly, repeat=repeat)
        return Steps(*self._map(step, x, actions, keys.T, k))

    def _map(
        self, function: Callable[..., list[np.ndarray]], *arrays: np.ndarray
    ) -> list[np.ndarray]:
        """Call `function(task, *arrays)` on each task's episodes, and merge the results in order.

        The last axis of every input and output array runs over the episodes.
        """
        if len(self._members) == 1:
            return function(*self._members, *arrays)
        results = []
        for task, members in self._members.items():
            # Pad to a power of two, so that few sizes are compiled as groups grow and shrink.
            padded = np.resize(members, 2 ** (len(members) - 1).bit_length())
            outputs = function(task, *(array[..., padded] for array in arrays))
            results.append([output[..., : len(members)] for output in outputs])
        order = np.concatenate(list(self._members.values())).argsort()
        return [np.concatenate(pieces, -1)[..., order] for pieces in zip(*results, strict=True)]


def _draw_starts(packed: PackedTask, keys: np.ndarray) -> list[np.ndarray]:
    """Draw the start positions (N, d, B) of one task's episodes from their keys (2, B)."""
    return [np.asarray(compiled.draw_starts(*packed.arguments, keys.T)).transpose(1, 2, 0)]


def _step_once(
    packed: PackedTask, x: np.ndarray, actions: np.ndarray, keys: np.ndarray, k: np.ndarray
) -> list[np.ndarray]:
    """Take one step of one task's episodes, and return the fields of `Steps`."""
    inputs = x, actions, keys.T, k, packed.task.n_steps
    after, costs, stopped = compiled.step_many(*packed.arguments, *inputs)
    stopped = np.zeros(len(k), bool) if stopped is None else np.asarray(stopped)
    return [np.asarray(after).reshape(1, -1, len(k)), np.array(costs)[None], stopped[None]]


def _step_repeatedly(
    packed: PackedTask,
    x: np.ndarray,
    actions: np.ndarray,
    keys: np.ndarray,
    k: np.ndarray,
    repeat: int,
) -> list[np.ndarray]:
    """Take `repeat` steps of one task's episodes, and return the fields of `Steps`."""
    inputs = x, actions, keys.T, k, packed.task.n_steps, repeat
    path, costs, stopped = compiled.repeat_many(*packed.arguments, *inputs)
    path = np.asarray(path).reshape(repeat, -1, len(k))
    return [path, np.array(costs).swapaxes(0, 1), np.asarray(stopped)]
