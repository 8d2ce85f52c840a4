"""A task as one array, since each array in a compiled call costs about a microsecond."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from apic_gym._core.task import Task, check_own_start
from apic_gym._xla.kernels import on_device

_KNOWN_LAYOUTS: dict[Any, "Layout"] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """How a task's numbers lie in one array. It hashes by identity, which is quick."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def unpack(self, numbers: Array) -> Task:
        """Rebuild the task inside a compiled call."""
        leaves, begin = [], 0
        for shape, dtype in self.leaves:
            end = begin + int(np.prod(shape))
            leaves.append(numbers[begin:end].reshape(shape).astype(dtype))
            begin = end
        return jax.tree.unflatten(self.structure, leaves)


class PackedTask:
    """A task, packed when first used. Once JAX has started, a process can no longer fork."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @functools.cached_property
    def arguments(self) -> tuple[Layout, Array]:
        """Its layout and its numbers. Tasks that differ in numbers alone share a layout."""
        children, (_, shape, driven) = self.task.tree_flatten()
        timeless = on_device(Task.tree_unflatten((0, shape, driven), children))
        check_own_start(self.task)
        leaves, structure = jax.tree.flatten(timeless)
        key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        numbers = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(np.float32)
        return _KNOWN_LAYOUTS.setdefault(key, Layout(*key)), jax.device_put(numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedTask, (self.task,)
