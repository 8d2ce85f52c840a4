"""Packing all of a task's numbers into one array.

Each array argument adds about a microsecond to a compiled call, and a task has many leaves.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from apic_gym._core.task import Task, check_task_start
from apic_gym._xla.kernels import on_device

_KNOWN_LAYOUTS: dict[Any, "TaskLayout"] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class TaskLayout:
    """The pytree structure of a task, with the shape and dtype of each leaf in the packed array.

    It is a static argument of compiled calls. It hashes by identity, which is fast.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def unpack(self, numbers: Array) -> Task:
        """Rebuild the task from its packed `numbers`, inside a compiled call."""
        leaves, begin = [], 0
        for shape, dtype in self.leaves:
            end = begin + int(np.prod(shape))
            leaves.append(numbers[begin:end].reshape(shape).astype(dtype))
            begin = end
        return jax.tree.unflatten(self.structure, leaves)


class PackedTask:
    """A task that is packed into one array on first use.

    Packing is delayed because it starts JAX, after which the process can no longer fork.
    """

    def __init__(self, task: Task) -> None:
        self.task = task

    @functools.cached_property
    def arguments(self) -> tuple[TaskLayout, Array]:
        """The task's layout and its packed numbers, which are the arguments of compiled calls.

        Tasks that differ only in their numbers share one layout object, and so share compiled code.
        """
        children, (_, *structure) = self.task.tree_flatten()
        # Set the number of steps to 0, so that tasks of different lengths share a layout too.
        without_length = on_device(Task.tree_unflatten((0, *structure), children))
        check_task_start(self.task)
        leaves, tree = jax.tree.flatten(without_length)
        key = tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        numbers = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(np.float32)
        return _KNOWN_LAYOUTS.setdefault(key, TaskLayout(*key)), jax.device_put(numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedTask, (self.task,)
